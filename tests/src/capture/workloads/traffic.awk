# Totals access.log by visitor and by page, keeps each request; prints one line and waits.
BEGIN {
    while ((getline < "access.log") > 0) {
        requests[$1, ++seen[$1]] = $0
        bytes[$1, $6] += $9
        last[$6] = $4
    }
    print length(seen) " visitors"
    fflush()
    getline < "/dev/stdin"
}
