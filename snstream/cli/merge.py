"""snstream merge"""

from typing import Annotated

from typer import Argument

from snstream.cli import options as o
from snstream.cli.info import describe_model, print_model
from snstream.cli.output import print_json
from snstream.cli.running import Run, check_new, takes


@takes("seed", "storage", "force", "as_json", "allow_foreign")
def run(
    job: Run,
    models: Annotated[list[str], Argument(metavar="MODEL...", help="Models fitted apart.")],
    output: o.ModelOutput,
    k: Annotated[
        int | None,
        o.flag("--clusters", "Default: the largest input's, and others that differ.", "K", "-k"),
    ] = None,
) -> None:
    """Combine models, and give the new id of each input's clusters."""
    from snstream.workflows.merge import merge
    from snstream.workflows.model import save

    place = job.place(output)
    check_new(place, job.force)
    merged, new_ids = merge([job.load(path) for path in models], k, job.seed, job.allow_foreign)
    save(merged, place)
    id_maps = [
        {"model": str(job.place(path)), "new_ids": ids.tolist()}
        for path, ids in zip(models, new_ids, strict=True)
    ]
    if job.as_json:
        print_json({**describe_model(merged.fitted), "id_maps": id_maps})
        return
    print_model(merged.fitted, [], {"model_file": place})
    for each in id_maps:
        moves = (f"{old}->{new}" for old, new in enumerate(each["new_ids"]))
        print(f"\n{each['model']}:", *moves)
