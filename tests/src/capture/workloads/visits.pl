# Sorts access.log into visits and counts pages, prints one line and waits.
use strict;
use warnings;

my $VISIT_GAP = 30 * 60;
my (%visits, %pages);

open my $log, '<', 'access.log' or die "access.log: $!";
while (my $line = <$log>) {
    my %hit;
    @hit{qw(address time method url status size referrer browser)} =
        $line =~ /^(\S+) - - \[(\d+)\] "(\w+) (\S+) [^"]*" (\d+) (\d+) "([^"]*)" "([^"]*)"/
        or die "bad line: $line";

    my $history = $visits{ $hit{address} } //= [];
    if (!@$history || $hit{time} - $history->[-1]{last} > $VISIT_GAP) {
        push @$history, { started => scalar gmtime $hit{time}, hits => [] };
    }
    $history->[-1]{last} = $hit{time};
    push @{ $history->[-1]{hits} }, \%hit;

    my ($path) = split /\?/, $hit{url};
    $pages{$path}{bytes} += $hit{size};
    $pages{$path}{statuses}{ $hit{status} }++;
    $pages{$path}{referrers}{ $hit{referrer} }++;
}
close $log;

my @heaviest = sort { $pages{$b}{bytes} <=> $pages{$a}{bytes} } keys %pages;
$| = 1;
printf "%d visitors, most traffic on %s\n", scalar keys %visits, $heaviest[0];
<STDIN>;
