"""Loads orders.jsonl and builds sales reports, prints one line and waits."""

import json
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import date, datetime, timezone
from itertools import combinations
from typing import Any


@dataclass
class Item:
    sku: str
    title: str
    cents: int
    quantity: int


@dataclass
class Order:
    number: int
    placed: datetime
    status: str
    note: str | None
    customer: dict[str, Any]
    items: list[Item]

    def total(self) -> float:
        return sum(item.cents * item.quantity for item in self.items) / 100


def parse(line: str) -> Order:
    fields = json.loads(line)
    return Order(
        number=fields["id"],
        placed=datetime.fromtimestamp(fields["placed"], timezone.utc),
        status=fields["status"],
        note=fields["note"],
        customer=fields["customer"],
        items=[Item(**item) for item in fields["items"]],
    )


def main() -> None:
    with open("orders.jsonl", encoding="utf-8") as lines:
        orders = [parse(line) for line in lines]

    by_email: defaultdict[str, list[Order]] = defaultdict(list)
    revenue: defaultdict[tuple[date, str], float] = defaultdict(float)
    bought_together: Counter[tuple[str, str]] = Counter()
    for order in orders:
        by_email[order.customer["email"]].append(order)
        revenue[order.placed.date(), order.customer["city"]] += order.total()
        skus = sorted(item.sku for item in order.items)
        bought_together.update(combinations(skus, 2))

    print(len(by_email), "customers,", len(bought_together), "pairs", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
