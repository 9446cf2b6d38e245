from typing import Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import FAILED
from ratefit.cli.options import Format, FormatOption, ModelsOption, Reading, RunArgument, with_reading_options
from ratefit.cli.printing import print_as


@with_reading_options
def validate(
    run: RunArgument = None,
    folds: Annotated[int | None, Option(metavar="K", help="Folds to cross-validate in. Default: 5.")] = None,
    holdout: Annotated[str | None, Option(metavar="FILE", help="Score on this file instead.")] = None,
    model: ModelsOption = None,
    format: FormatOption = Format.table,
    reading: Reading = None,
) -> None:
    """Score the models on records that they were not fitted to.

    \b
    Example:
      ratefit validate --folds 5
      ratefit validate --holdout 2025.csv
    """
    from ratefit.report import summaries

    opened = ratefit.load(run)
    table = opened.validate(folds, holdout=holdout, model=model, reading=reading, save=True)
    if terminal := print_as(format, table):
        keys = 1 + bool(table["experience"].any())
        title = f"Out of sample ({table['scheme'][0]}): a higher log score and Gini, and a lower deviance, are better"
        # The extra key column leaves no room for the last standard error.
        columns = dict(list(summaries.VALIDATION.items())[: None if keys == 1 else -1])
        terminal.table(title, table, columns, keys, len(table))
        terminal.table("Paired differences from the best log score", table, summaries.DIFFERENCES, keys, len(table))
        if (joint := summaries.joint_scores(table)) is not None:
            title = "Each policy's rows scored together, which is what a panel model is for"
            terminal.table(title, joint, summaries.JOINT, keys, len(table))
        terminal.saved(opened.folder, "validation.csv")
    if table.attrs["unscored"]:
        raise Exit(FAILED)
