"""Timings on a shared machine swing, so contenders take turns and each is given its median."""

import statistics
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    quick: bool
    rounds: int
    round_seconds: float

    def size(self, full, quick):
        return quick if self.quick else full


FULL = Effort(quick=False, rounds=21, round_seconds=0.1)
QUICK = Effort(quick=True, rounds=2, round_seconds=0.02)


def take_turns(rounds, *samplers):
    """The list of each sampler's results. The first to go changes from round to round."""
    samples = [[] for _ in samplers]
    for number in range(rounds):
        for step in range(len(samplers)):
            index = (number + step) % len(samplers)
            samples[index].append(samplers[index]())
    return samples


def medians(rounds, *samplers):
    return [statistics.median(each) for each in take_turns(rounds, *samplers)]


def p99(durations):
    return sorted(durations)[len(durations) * 99 // 100]


def seconds(call, count=1):
    """The mean duration of `call()`."""
    began = time.perf_counter()
    for _ in range(count):
        call()
    return (time.perf_counter() - began) / count


def per_call(effort, *calls):
    """The median duration of each call, after a round that warms it up and sizes the others."""

    def sampler(call):
        count, end = 0, time.perf_counter() + effort.round_seconds
        while not count or time.perf_counter() < end:
            call()
            count += 1
        return lambda: seconds(call, count)

    return medians(effort.rounds, *map(sampler, calls))
