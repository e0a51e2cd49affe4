"""snstream select"""

from typing import Annotated

from snstream.cli import options as o
from snstream.cli.fit import concentration_rule
from snstream.cli.output import print_json, print_table
from snstream.cli.running import WORKING, Run, check_new, on_interrupt, takes

_PLOT_FORMATS = ("png", "svg", "pdf")


@takes(*WORKING, "column", "bits", "seed", "storage", "force", "as_json")
def run(
    job: Run,
    data: o.Data,
    k: Annotated[str, o.flag("--clusters", "The candidates, such as 10,20,40.", "K,K,...", "-k")],
    plot: Annotated[
        str | None, o.flag("--plot", "Draw the criteria to a .png, .svg or .pdf.", "PATH")
    ] = None,
    concentration: o.Concentration = None,
) -> None:
    """Compare numbers of clusters, and recommend one."""
    from dataclasses import asdict

    from snstream.io.storage.publishing import replacing
    from snstream.report.selection import new_figure, select_n_components

    if not all(word.strip().isdecimal() for word in k.split(",")):
        raise ValueError(f"-k takes whole numbers with commas between, such as 10,20,40: got {k!r}")
    if plot is not None:
        if (kind := plot.rpartition(".")[2].lower()) not in _PLOT_FORMATS:
            raise ValueError(f"--plot must end in .{', .'.join(_PLOT_FORMATS)}")
        new_figure()  # a missing Matplotlib is reported before the work
        check_new(job.place(plot), job.force)
    with on_interrupt("nothing was written"), job.cluster():
        found = select_n_components(
            job.open(data),
            map(int, k.split(",")),
            concentration=concentration_rule(concentration or None),
            random_state=job.seed,
            **job.settings,
        )
    if plot is not None:
        with replacing(job.place(plot)) as file:
            found.plot().savefig(file, format=kind, dpi=130)
    if job.as_json:
        print_json(asdict(found))
    else:
        print_table(
            [{"K" if n == "n_components" else n: v for n, v in r.items()} for r in found.table]
        )
        print(f"\nrecommended K: {found.recommended}, because {found.reason}")
