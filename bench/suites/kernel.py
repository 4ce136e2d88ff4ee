"""Products, sums, descriptors and batches, beside the machine's roofline."""

import math
from functools import partial

import numba
import numpy as np
from measuring import alone, table
from scipy.stats import gmean

import kronmap as km
from kronmap.linalg.benchmark import BenchmarkCase, make_case, measured, median_times

DENSE = {
    f"{n}^{k}": [n] * k
    for n, k in ((2, 20), (3, 13), (4, 10), (5, 8), (8, 7), (15, 5), (32, 4), (128, 3), (4, 12))
} | {"2,3,...,17": [2, 3, 5, 7, 11, 13, 17]}
BATCHES = (8, 64, 1024)
DRAWN = 7


def drawn_shapes():
    """Return shapes of 10^6 to 10^7 entries, with orders from 2 to 64."""
    rng, shapes = np.random.default_rng(2026), {}
    while len(shapes) < DRAWN:
        orders = (
            np.exp(rng.uniform(np.log(2), np.log(65), rng.integers(4, 10))).astype(int).tolist()
        )
        if 10**6 <= math.prod(orders) <= 10**7:
            shapes[",".join(map(str, orders))] = orders
    return shapes


def batch(count, is_rows):
    """A batch is a product with an identity, which the planner treats alike."""
    A = make_case("product", [6] * 4).operator
    whole = km.kron(*[km.identity(count), A][:: 1 if is_rows else -1])
    x = np.random.default_rng(0).random(count * 6**4)
    return BenchmarkCase(whole, x, 48 * len(x), [])


def cases():
    """Yield the group, the name, and a function that makes the case."""
    for group, shapes in ("", DENSE), ("drawn ", drawn_shapes()):
        for kind in ("product", "sum"):
            for name, orders in shapes.items():
                yield f"{group}{kind}s", name, partial(make_case, kind, orders)
    for count in BATCHES:
        yield "batches", f"{count} rows of 6^4", partial(batch, count, True)
        yield "batches", f"{count} columns of 6^4", partial(batch, count, False)
    for count in (6, 7):
        yield "tandem", f"10^{count}", partial(make_case, "tandem", [10] * count)


def on_threads(threads, call):
    numba.set_num_threads(threads)
    return call()


def gain(first, second):
    slow, quick = median_times([first, second], 3)
    return slow / quick


def all_cases(threads):
    found = {}
    for group, name, make in cases():
        case = make()
        A, x = case.operator, case.x
        is_raced = threads == 1 and group in ("products", "tandem")
        own = found[group, name] = measured(case if is_raced else case._replace(peers=[]))
        call = partial(A.vecmat, x)
        if threads > 1:
            own["gain"] = gain(partial(on_threads, 1, call), partial(on_threads, threads, call))
        elif group == "products":
            single = km.kron(*(factor.astype(np.float32) for factor in A.factors))
            own["float32"] = gain(call, partial(single.vecmat, x.astype(np.float32)))
    return (found,)


def run():
    one, two = (alone(all_cases, threads, threads=threads)[0] for threads in (1, 2))
    rows = [
        [
            *key,
            1e3 * own["kronmap"],
            own["copies"],
            f"{own['of_gemm']:.0%}",
            f"{own['of_roofline']:.0%}",
            f"{two[key]['of_gemm']:.0%}",
            two[key]["gain"],
        ]
        for key, own in one.items()
    ]
    header = ["group", "case", "ms", "copies", "of GEMM", "of roofline", "of GEMM, 2 threads"]
    groups = {group: [key for key in one if key[0] == group] for group, _ in one}
    shares = [
        [
            group,
            *(
                f"{mean([found[key]['of_gemm'] for key in keys]):.0%}"
                for found in (one, two)
                for mean in (gmean, min)
            ),
        ]
        for group, keys in groups.items()
        if group != "tandem"
    ]
    products = [one[key] for key in groups["products"]]
    lines = [
        f"10^{n} states take {own['with_out'] / own['kronmap'] * own['copies']:.1f} copies of the"
        f" vector, and run {own['numpy'] / own['with_out']:.1f} times as fast as CSR"
        for n, own in ((n, one["tandem", f"10^{n}"]) for n in (6, 7))
    ]
    rate = np.median([own["gflops"] / own["of_gemm"] for own in one.values()])
    return (
        f"{table(['of GEMM', 'mean', 'least', 'mean, 2 threads', 'least, 2 threads'], shares)}\n"
        f"On one thread, GEMM runs at {rate:.0f} GFLOP/s. The ten products run"
        f" {gmean([own['ratio'] for own in products]):.2f} times as fast as tuned NumPy, and"
        f" {gmean([own['float32'] for own in products]):.2f} times as fast again in float32. With"
        f" `out=`, tandem lines of {'; '.join(lines)}.\n\n"
        f"{table([*header, '2 threads over 1'], rows)}"
    )
