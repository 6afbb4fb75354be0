"""Time several ways of doing the same work, and print them beside a baseline."""

import time
from collections.abc import Callable, Mapping


def best_times(variants: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Return each variant's least seconds. They take turns, so a busy moment hits all alike."""
    best = dict.fromkeys(variants, float("inf"))
    for _ in range(rounds):
        for name, work in variants.items():
            started = time.perf_counter()
            work()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def show(title: str, times_s: Mapping[str, float], baseline: str, per: int = 1) -> None:
    """Print each time, divided by `per`, and how many times as fast as the `baseline` it is."""
    print(f"\n{title}")
    for name, seconds in times_s.items():
        print(f"  {name:<46}{1000 * seconds / per:>11.2f} ms{times_s[baseline] / seconds:>10.1f}×")
