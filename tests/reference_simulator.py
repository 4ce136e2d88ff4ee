"""A slow simulator that looks at every job at every event. It shares no code with the real one."""

import math
from dataclasses import dataclass


@dataclass
class Job:
    arrival: float
    work: float
    rank: int = 0
    needs: int = 1
    patience: float = math.inf
    left: float = 0.0
    started: float | None = None
    end: float | None = None
    fate: str = ""


class Reference:
    def __init__(
        self, levels, every, *, capacity=None, preemptive=False, discipline="fcfs", slots=None
    ):
        self.levels = levels
        self.every = every
        self.capacity = capacity or math.inf
        self.preemptive = preemptive
        self.discipline = discipline
        self.slots = slots or (10**6 if discipline == "ps" else 1)
        self.now = 0.0
        self.period = 0
        self.waiting = []
        self.running = []

    @property
    def servers(self):
        return self.levels[self.period % len(self.levels)]

    @property
    def free(self):
        return self.servers * self.slots - sum(job.needs for job in self.running)

    def start(self, job):
        self.waiting.remove(job)
        self.running.append(job)
        job.started = self.now
        job.patience = math.inf

    def make_room(self, job):
        lower = [other for other in self.running if other.rank > job.rank]
        if self.free + sum(other.needs for other in lower) < job.needs:
            return
        for other in sorted(lower, key=lambda other: other.rank)[::-1]:
            if self.free < job.needs:
                self.running.remove(other)
                self.waiting.insert(0, other)
        self.waiting.sort(key=lambda job: job.rank)

    def backfill(self, head):
        def free_after(time):
            return self.free + sum(job.needs for job in self.running if job.left <= time)

        times = [job.left for job in self.running if free_after(job.left) >= head.needs]
        shadow = min(times, default=math.inf)
        for job in self.waiting[1:]:
            delays = job.left > shadow and free_after(shadow) - job.needs < head.needs
            if job.needs <= self.free and not delays:
                self.start(job)

    def dispatch(self):
        self.waiting.sort(key=lambda job: job.rank)
        while self.waiting:
            head = self.waiting[0]
            if head.needs > self.free and self.preemptive:
                self.make_room(head)
            if head.needs > self.free:
                if self.discipline == "easy":
                    self.backfill(head)
                return
            self.start(head)

    def run(self, jobs):
        coming = list(jobs)
        while coming or self.waiting or self.running:
            pace = 1.0
            if self.discipline == "ps" and self.running:
                pace = min(1.0, self.servers / len(self.running))
            events = [((self.period + 1) * self.every, "shift", None)]
            events += [(job.arrival, "arrival", job) for job in coming[:1]]
            events += [(job.arrival + job.patience, "abandoned", job) for job in self.waiting]
            events += [(self.now + job.left / pace, "served", job) for job in self.running if pace]
            time, kind, job = min(events, key=lambda event: event[0])
            for other in self.running:
                other.left -= pace * (time - self.now)
            self.now = time
            self.handle(kind, job, coming)
            self.dispatch()
        return jobs

    def handle(self, kind, job, coming):
        if kind == "shift":
            self.period += 1
        elif kind == "arrival":
            coming.pop(0)
            job.left = job.work
            job.fate = "lost"
            if len(self.waiting) + len(self.running) < self.capacity:
                self.waiting.append(job)
        else:
            (self.running if kind == "served" else self.waiting).remove(job)
            job.fate = kind
            job.end = self.now
