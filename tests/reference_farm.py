"""Servers that are told apart, simulated plainly: every step of every replica is an event."""

import math
from dataclasses import dataclass, field


@dataclass(eq=False)
class Customer:
    arrival: float
    work: float = 0.0
    rank: int = 0
    patience: float = math.inf
    amounts: tuple = ()
    prompt: float = 0.0
    output: int = 0
    number: int = 0
    attempts: int = 0
    left: float = 0.0
    deadline: float = math.inf
    first_token: float | None = None
    end: float | None = None
    fate: str | None = None


@dataclass(eq=False)
class Server:
    speed: float
    queue: list = field(default_factory=list)
    running: list = field(default_factory=list)
    step_ends: float = math.inf


def uniform(seed, customer, purpose):
    """SplitMix64 of the customer, its attempt and the purpose."""
    mask = 2**64 - 1
    z = (
        seed + ((customer.number * 2**16 + customer.attempts) * 4 + purpose) * 0x9E3779B97F4A7C15
    ) & mask
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & mask
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & mask
    return ((z ^ (z >> 31)) >> 11) / 2**53


@dataclass
class Farm:
    speeds: list
    levels: list
    every: float = math.inf
    sizes: tuple = ()
    slots: float = 1
    dispatch: str | None = None
    shares: bool = False
    batching: object = None
    capacity: float = math.inf
    preemptive: bool = False
    push_out: bool = False
    retry: object = None
    seed: int = 0

    def run(self, customers):
        self.servers = [Server(speed) for speed in self.speeds]
        self.shared, self.started, self.now, self.turn, shift = [], [], 0.0, 0, 0
        self.coming = [(customer.arrival, customer) for customer in customers]
        self.open = self.servers[: self.levels[0]]
        while self.coming or self.present():
            ends = [(self.end_at(s, c), s, c) for s in self.servers for c in s.running]
            events = [(c.deadline, 0, c) for c in self.waiting()]
            events += [((shift + 1) * self.every, 1, None)]
            events += [(time, 2, (s, c)) for time, s, c in ends]
            events += [(time, 3, customer) for time, customer in self.coming]
            time, kind, what = min(events, key=lambda event: event[:2])
            self.advance(time)
            if kind == 0:
                self.dequeue(what)
                self.fail(what, "abandoned")
            elif kind == 1:
                shift += 1
                self.open = self.servers[: self.levels[shift % len(self.levels)]]
            elif kind == 2:
                self.finish(*what)
            else:
                self.coming.remove((time, what))
                self.arrive(what)
            self.start_all()

    def waiting(self):
        return self.shared + [c for server in self.servers for c in server.queue]

    def present(self):
        return len(self.waiting()) + sum(len(server.running) for server in self.servers)

    def pace(self, server):
        return server.speed / (len(server.running) if self.shares else 1)

    def end_at(self, server, customer):
        return server.step_ends if self.batching else self.now + customer.left / self.pace(server)

    def advance(self, time):
        for server in self.servers if not self.batching else ():
            for customer in server.running:
                customer.left -= (time - self.now) * self.pace(server)
        self.now = time

    def dequeue(self, customer):
        next(q for q in (self.shared, *(s.queue for s in self.servers)) if customer in q).remove(
            customer
        )

    def stop(self, customer):
        server = next(server for server in self.servers if customer in server.running)
        server.running.remove(customer)
        self.started.remove(customer)
        return server

    def fail(self, customer, fate):
        retry = self.retry
        if retry is None or customer.attempts == retry.attempts:
            customer.fate = fate
            return
        pause = retry.backoff * retry.factor ** (customer.attempts - 1)
        pause *= 1 + retry.jitter * (2 * uniform(self.seed, customer, 2) - 1)
        self.coming.append((self.now + pause, customer))

    def finish(self, server, customer):
        done = [customer]
        if self.batching:
            server.step_ends = math.inf
            for own in server.running:
                own.first_token = own.first_token or self.now
                own.left -= 1
            done = [own for own in server.running if own.left == 0]
        for own in done:
            self.stop(own)
            own.fate, own.end = "served", self.now

    def arrive(self, customer):
        customer.attempts += 1
        customer.left = customer.output if self.batching else customer.work
        customer.deadline = self.now + customer.patience
        lower = [c for c in self.started + self.shared if c.rank > customer.rank]
        if self.present() >= self.capacity and self.push_out and lower:
            victim = max(reversed(lower), key=lambda c: c.rank)
            (self.dequeue if victim in self.shared else self.stop)(victim)
            self.fail(victim, "lost")
        if self.present() >= self.capacity:
            self.fail(customer, "lost")
        else:
            self.shared.append(customer)

    def route(self, customer):
        count = len(self.open)

        def load(server):
            return len(server.queue) + len(server.running)

        if self.dispatch == "least":
            return min(self.open, key=load)
        if self.dispatch == "round_robin":
            self.turn = self.turn + 1 if self.turn < count else 1
            return self.open[self.turn - 1]
        first = self.open[int(uniform(self.seed, customer, 0) * count)]
        if self.dispatch == "random" or count == 1:
            return first
        others = [server for server in self.open if server is not first]
        return min(first, others[int(uniform(self.seed, customer, 1) * len(others))], key=load)

    def fits(self, server, customer):
        jobs = [*server.running, customer]
        held = [sum(own) for own in zip(*(job.amounts for job in jobs), strict=True)]
        return len(jobs) <= self.slots and all(
            h <= s for h, s in zip(held, self.sizes, strict=True)
        )

    def start_from(self, queue, servers):
        """Start jobs in their order, until one does not fit. Return them."""
        begun = []
        while queue:
            customer = min(queue, key=lambda c: c.rank)
            server = next((s for s in servers if self.fits(s, customer)), None)
            lower = [c for c in self.started if c.rank > customer.rank]
            lower = [c for c in lower if any(c in s.running for s in servers)]
            if server is None and self.preemptive and lower:
                victim = max(reversed(lower), key=lambda c: c.rank)
                server = self.stop(victim)
                victim.deadline = math.inf
                queue.insert(0, victim)
            if server is None:
                break
            queue.remove(customer)
            server.running.append(customer)
            self.started.append(customer)
            begun.append(customer)
        return begun

    def start_own(self, server):
        if self.batching is None:
            self.start_from(server.queue, [server])
        elif server.step_ends == math.inf:
            read = sum(c.prompt for c in self.start_from(server.queue, [server]))
            costs = self.batching
            length = (
                costs.step + costs.per_prompt_token * read + costs.per_request * len(server.running)
            )
            server.step_ends = self.now + length / server.speed if server.running else math.inf

    def start_all(self):
        if self.dispatch is None:
            self.start_from(self.shared, self.open)
            return
        for server in self.servers:
            self.start_own(server)
        while self.shared and self.open:
            customer = min(self.shared, key=lambda c: c.rank)
            self.shared.remove(customer)
            server = self.route(customer)
            server.queue.append(customer)
            self.start_own(server)
