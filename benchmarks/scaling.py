"""Other models and dtypes, threads, growth with the size of the job, and compile time."""

import os
import tempfile

import torch
from timing import SIS, SIZES, in_new_process, job, machine, peak_memory, race, table

METHOD = "lamperti_splitting"


class Wavy(SIS):
    def g(self, t, x):
        return x * (1 - x) * (1 + 0.8 * (6 * x).sin())


class CIR(SIS):
    def f(self, t, x):
        return 2 * (0.09 - x)

    def g(self, t, x):
        return 0.3 * x.sqrt()


VARIANTS = {
    "SIS, float64": {"dtype": torch.float64},
    "numerical transform": {"sde": Wavy()},
    "CIR": {"sde": CIR(), "start": 0.09},
}


def variants():
    rows = []
    for name, keywords in VARIANTS.items():
        for size in SIZES:
            jobs = {"euler": job("euler", *size, **keywords)}
            jobs |= {compile: job(METHOD, *size, **keywords, compile=compile) for compile in (False, True)}
            times, first = race(jobs, rounds=3)
            ratios = (f"{times['euler'] / times[compile]:.2f}" for compile in (False, True))
            rows.append([name, "{} × {}".format(*size), *ratios, f"{first[True]:.0f}"])
    table(["times faster than torchsde euler", "size", "default", "compile", "first call, s"], rows)


def threads():
    rows = []
    for size in SIZES:
        for compile in (False, True):
            one, two = (in_new_process(with_threads, count, size, compile) for count in (1, 2))
            rows.append(["{} × {}".format(*size), compile, f"{one / two:.2f}"])
    table(["size", "compile", "two threads against one, times faster"], rows)


def with_threads(count, size, compile):
    torch.set_num_threads(count)
    return race({METHOD: job(METHOD, *size, compile=compile)})[0][METHOD]


def memory(size, compile):
    run = job(METHOD, *size, compile=compile)
    run()
    return peak_memory(run)


def growth():
    sizes, rows = ((16384, 256), (163840, 256), (16384, 2560)), []
    for compile in (False, True):
        times = list(race({size: job(METHOD, *size, compile=compile) for size in sizes}, rounds=3)[0].values())
        peaks = [in_new_process(memory, size, compile) for size in sizes]
        for label, values in (("time", times), ("peak memory", peaks)):
            rows.append([label, compile, *(f"{value / values[0]:.1f}" for value in values[1:])])
    table(["growth from 16384 × 256", "compile", "10 × the paths", "10 × the steps"], rows)


def first_call(warm_up):
    if warm_up:  # torch's own work for any first compilation: probing the compiler and building its headers
        options = {"cpp.enable_floating_point_contract_flag": "fast"}
        return race({0: lambda: torch.compile(torch.sin, options=options)(torch.ones(8))}, rounds=1)[1][0]
    return race({0: job(METHOD, *SIZES[0], compile=True)}, rounds=1)[1][0]


def compile_time():
    with tempfile.TemporaryDirectory() as cache:
        # Inductor keeps its precompiled headers under TMPDIR, whatever its cache directory.
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache, TMPDIR=cache)
        times = [f"{in_new_process(first_call, warm_up):.0f}" for warm_up in (True, False, False)]
    labels = ["torch.compile(torch.sin), empty cache", "then SIS, 256 × 1024", "SIS again, cached"]
    table(["first call of a new process", "s"], zip(labels, times, strict=True))


if __name__ == "__main__":
    machine()
    for benchmark in (variants, threads, growth, compile_time):
        benchmark()
