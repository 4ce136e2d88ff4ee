from collections import defaultdict

import numpy as np
import pytest
import scipy.sparse as sp

import kronmap as km

IDLE, BEFORE_SEEK, SEEKING, BEFORE_SENDING, SENDING = range(5)


def changed(disks, k, jobs, phase):
    return (*disks[:k], (jobs, phase), *disks[k + 1 :])


def settled(disks, channels):
    """Yield the states after all immediate events, with their chances."""
    is_free = sum(phase == SENDING for _, phase in disks) < channels
    ready = [k for k, (_, phase) in enumerate(disks) if phase in (BEFORE_SEEK, BEFORE_SENDING)]
    if not (ready and is_free):
        yield disks, 1.0
        return
    for k in ready:
        for state, chance in settled(changed(disks, k, disks[k][0], disks[k][1] + 1), channels):
            yield state, chance / len(ready)


def timed_moves(disks, requests, seek, send):
    thinking = requests - sum(jobs for jobs, _ in disks)
    for k, (jobs, phase) in enumerate(disks):
        if thinking:
            yield "arrive", thinking / len(disks), changed(disks, k, jobs + 1, phase or BEFORE_SEEK)
        if phase == SEEKING:
            yield None, seek, changed(disks, k, jobs, BEFORE_SENDING)
        if phase == SENDING:
            yield "send", send, changed(disks, k, jobs - 1, BEFORE_SEEK if jobs > 1 else IDLE)


def disk_system(requests, disks, channels, seek=2.3, send=4.1):
    """The example of Buchholz and Telek, with its disks in sorted order."""
    states = [((0, IDLE),) * disks]
    numbers = {states[0]: 0}
    entries = defaultdict(list)
    for i, state in enumerate(states):
        for event, rate, after in timed_moves(state, requests, seek, send):
            for target, chance in settled(after, channels):
                key = tuple(sorted(target))
                if numbers.setdefault(key, len(states)) == len(states):
                    states.append(key)
                entries[event].append((rate * chance, i, numbers[key]))
    n = len(states)
    matrices = {}
    for event, own in entries.items():
        rates, rows, columns = zip(*own, strict=True)
        matrices[event] = sp.csr_array((rates, (rows, columns)), shape=(n, n))
    local = matrices.pop(None)
    return km.Component(np.eye(1, n)[0], matrices, local)


@pytest.mark.slow
@pytest.mark.parametrize("sync", [(), ("arrive", "send")])
def test_rounding_adds_no_states_to_the_disk_system(sync):
    system = disk_system(8, 4, 2)
    small = km.reduce(system, sync=sync).component
    assert small.order == 433
    found, exact = (km.compose([own]).throughput("send", 0.7) for own in (small, system))
    assert found == pytest.approx(exact, rel=1e-8)
