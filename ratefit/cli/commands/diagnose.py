import ratefit
from ratefit.cli.options import Format, FormatOption, ModelsOption, RunArgument
from ratefit.cli.printing import print_as


def diagnose(run: RunArgument = None, model: ModelsOption = None, format: FormatOption = Format.table) -> None:
    """Observed against expected counts, and a QQ plot of the residuals.

    \b
    Example:
      ratefit diagnose --model nbi --model piga
    """
    from ratefit.report import money, summaries

    opened = ratefit.load(run)
    found = opened.diagnose(model, save=True)
    if terminal := print_as(format, found.counts if len(found.counts) else found.quantiles):
        for peril, _, counts in money.sections(found.counts) if len(found.counts) else ():
            title = f"{peril}Records by claim count: observed, and expected by each model"
            terminal.table(title, *summaries.counts(counts), most=40)
        for _, of_costs, moments in money.sections(found.moments):
            title = "Quantile residuals of the costs" if of_costs else "Randomised quantile residuals"
            terminal.table(f"{title} (the right model gives about 0, 1, 0 and 0)", moments, most=len(moments))
        pictures = ["severity_qq.png" if of_costs else "qq.png" for _, of_costs, _ in money.sections(found.moments)]
        where = " in each peril's folder" * bool(opened.perils)
        terminal.saved(opened.folder, f"counts.csv, {', '.join(pictures)}{where}, qq.csv")
