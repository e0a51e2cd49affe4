"""snstream name"""

from typing import Annotated

from typer import Argument

from snstream.cli import options as o
from snstream.cli.output import print_facts
from snstream.cli.running import Run, takes


@takes("storage")
def run(
    job: Run,
    model_file: o.ModelFile,
    names: Annotated[str, Argument(metavar="NAMES", help="A CSV or JSON of topic and name.")],
) -> None:
    """Store your own names in a model. They go before its titles, and no update replaces them."""
    from snstream.model.titles import all_titles
    from snstream.report.names import with_names
    from snstream.workflows.model import save

    with job.changing(model_file) as before:
        after = save(with_names(before, job.place(names)), job.place(model_file))
    renamed = all_titles(after.fitted).items() - all_titles(before.fitted).items()
    print_facts(
        {f"{after.fitted.noun}s renamed": len(renamed), "model_file": job.place(model_file)}
    )
