"""What a second core can give at best: two processes that share nothing, against one.

python benchmarks/cores.py [--quick]
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import machine, python, table

WORK = {
    "arithmetic": "A = B = np.ones((500, 500))",
    "memory": "A, B = np.ones((2000, 10000)), np.ones(10000)",
}
LOOP = """
import sys, time, numpy as np
{}
start, count = float(sys.argv[1]), 0
time.sleep(max(0, start - time.time()))
while time.time() < start + 1.5:
    A @ B
    count += 1
print(count)
"""


def products(work, processes):
    line = "-c", LOOP.format(work), time.time() + 1
    with ThreadPoolExecutor(processes) as pool:
        return sum(pool.map(lambda _: int(python(*line).output), range(processes)))


if __name__ == "__main__":
    print(machine())
    row = table("Bound by", "Least gain", "Median", "Most")
    for name, work in WORK.items():
        rounds = range(1 if "--quick" in sys.argv else 4)
        gains = [products(work, 2) / products(work, 1) for _ in rounds]
        row(name, min(gains), float(np.median(gains)), max(gains))
