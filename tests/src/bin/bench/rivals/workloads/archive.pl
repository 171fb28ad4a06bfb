# Serves pieces of 100 MiB of files through the page cache. It also holds $ARGV[0] more
# files in its heap, which one request in sixteen asks for.
my $size = 4 << 20;

sub part {
    open my $file, '<:unix', sprintf('/data/orders/%03d', shift) or die $!;
    return $file;
}

my @files = map { part($_) } 0 .. 24;
my (@held, $piece);
sysread(part(25 + $_), $held[$_], $size) for 0 .. $ARGV[0] - 1;
for my $file (@files) {
    1 while sysread $file, $piece, 1 << 17;
}

my ($seed, $sum) = (1, 0);
for my $request (1 .. 200_000) {
    $seed = $seed * 48271 % 2147483647;
    my $offset = ($seed >> 8) % ($size - 256);
    if ($request % 16) {
        my $file = $files[$seed % @files];
        sysseek $file, $offset, 0;
        sysread $file, $piece, 256;
    } else {
        $piece = substr $held[$seed % @held], $offset, 256;
    }
    $sum += ord $piece;
}
print "$sum\n";
