import ratefit
from ratefit.cli.options import Format, FormatOption, ModelsOption, RunArgument
from ratefit.cli.printing import print_as


def diagnose(run: RunArgument = None, model: ModelsOption = None, format: FormatOption = Format.table) -> None:
    """Observed against expected counts, and a QQ plot of the residuals.

    \b
    Example:
      ratefit diagnose --model nbi --model piga
    """
    from ratefit.report import summaries

    opened = ratefit.load(run)
    found = opened.diagnose(model, save=True)
    if terminal := print_as(format, found.counts):
        title = "Records by claim count: observed, and expected by each model"
        terminal.table(title, *summaries.counts(found.counts), most=40)
        terminal.table("Randomised quantile residuals (the right model gives about 0, 1, 0 and 0)", found.moments)
        terminal.saved(opened.folder, "counts.csv, qq.png, qq.csv")
