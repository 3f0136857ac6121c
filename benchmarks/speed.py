"""The time of a whole sdeint call on SIS in float32, beside torchsde and, if installed, diffrax and Numba."""

import functools

from timing import NOISE, SIZES, job, machine, race, table

from torchsde_lamperti import GridBrownian

try:
    import peers
except ImportError:
    peers = None
    print('diffrax and Numba are skipped; install the "bench" extra for them.')

RATIOS = (
    ("lamperti_splitting", "torchsde euler"),
    ("lamperti_splitting, compile", "torchsde euler"),
    ("lamperti_splitting, compile", "diffrax Euler"),
    ("lamperti_splitting, compile", "Numba splitting"),
    ("lamperti_srk, compile", "diffrax ShARK"),
)


def contestants(paths, steps):
    jobs = {}
    for method in ("euler", "srk", "lamperti_splitting", "lamperti_srk"):
        area = "space-time" if "srk" in method else "none"
        grid = functools.partial(GridBrownian, size=(paths, 1), dt=1 / steps, levy_area_approximation=area)
        name = method if "lamperti" in method else f"torchsde {method}"
        jobs[name] = job(method, paths, steps)
        jobs[f"{name}, GridBrownian"] = job(method, paths, steps, make_bm=grid)
        if "lamperti" in method:
            jobs[f"{name}, compile"] = job(method, paths, steps, compile=True)
    if peers:
        jobs["diffrax Euler"] = peers.diffrax_euler(paths, steps, NOISE)
        jobs["diffrax ShARK"] = peers.diffrax_shark(paths, steps, NOISE)
        jobs["Numba splitting"] = peers.numba_splitting(paths, steps, NOISE)
    return jobs


def main():
    machine()
    results = [race(contestants(*size)) for size in SIZES]
    columns = [f"{paths} × {steps}" for paths, steps in SIZES]
    rows = [
        [name, *(f"{times[name] * 1e3:.1f}" for times, _ in results), " / ".join(f"{f[name]:.1f}" for _, f in results)]
        for name in results[0][0]
    ]
    table(["ms a solve", *columns, "first call, s"], rows)
    rows = [
        [f"{ours} against {peer}", *(f"{times[peer] / times[ours]:.2f}" for times, _ in results)]
        for ours, peer in RATIOS
        if peer in results[0][0]
    ]
    table(["times faster", *columns], rows)


if __name__ == "__main__":
    main()
