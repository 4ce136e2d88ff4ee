"""`kronmap show`."""

from kronmap.cli import options
from kronmap.cli.output import print_json


def show(
    model: options.ModelFile, as_json: options.Json = False, limit: options.Limit = None
) -> None:
    """Print a model's moments, correlations and size."""
    from kronmap.models.description import describe, text_tables

    loaded = options.load_model(model, limit)
    if as_json:
        print_json(describe(loaded))
    else:
        print(repr(loaded)[1:-1], *text_tables(loaded), sep="\n")
