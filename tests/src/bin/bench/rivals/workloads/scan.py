"""Holds some files of orders in memory, and passes over them from end to end."""

import sys
import zlib


def read(part: int) -> bytes:
    with open(f"/data/orders/{part:03}", "rb") as file:
        return file.read()


parts = [read(part) for part in range(int(sys.argv[1]))]
checksum = 1
for _ in range(3):
    for part in parts:
        checksum = zlib.adler32(part, checksum)
print(checksum)
