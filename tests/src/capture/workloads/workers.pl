# A server that loads its data, forks four workers, and has each answer requests of
# its own. Each worker makes a file when it has, and waits.
use 5.010;

my (%visits, @addresses);
open my $log, '<', '/access.log' or die "access.log: $!";
while (<$log>) {
    my %hit;
    @hit{qw(address time method url status size)} = /^(\S+) - - \[(\d+)\] "(\w+) (\S+) [^"]*" (\d+) (\d+)/ or die;
    push @addresses, $hit{address};
    push @{ $visits{ $hit{address} } }, \%hit;
}

for my $worker (1 .. 4) {
    next if fork;
    srand $worker;
    my %answers;
    for my $request (1 .. @addresses / 4) {
        my $address = $addresses[ rand @addresses ];
        my $hits = $visits{$address};
        my @recent = @$hits > 5 ? @$hits[ -5 .. -1 ] : @$hits;
        my $bytes = 0;
        $bytes += $_->{size} for @recent;
        $answers{"$worker/$request"} = { for => $address, bytes => $bytes, pages => [ map { $_->{url} } @recent ] };
    }
    open my $ready, '>', "/tmp/ready$worker" or die;
    sleep;
}

# Ends only if a worker dies.
wait;
