"""The process that `painter.py` starts: it reads pickled orders, and writes each picture as pickled SVG."""

import gc
import pickle
import sys


def serve() -> None:
    gc.set_threshold(1_000_000)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    # These imports are done while the other process reads the records.
    import matplotlib.backends.backend_svg  # noqa: F401

    from ratefit.report.plots import base, effect_plots  # noqa: F401

    base.new_axes("")
    while True:
        pickle.dump(base.svg(*pickle.load(sys.stdin.buffer)), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
