"""The process that `background.py` starts: it reads pickled requests, and writes each plot as pickled SVG."""

import gc
import pickle
import sys


def serve() -> None:
    """Answer requests until the parent process stops this one."""
    gc.set_threshold(1_000_000)
    replies = sys.stdout.buffer
    sys.stdout = sys.stderr  # Anything that is printed must not get in among the replies.
    # These imports and a first figure are paid for while the parent process reads the records.
    import matplotlib.backends.backend_svg  # noqa: F401

    from ratefit.report.plots import base, effect_plots  # noqa: F401

    base.new_axes("")
    while True:
        pickle.dump(base.svg(*pickle.load(sys.stdin.buffer)), replies)
        replies.flush()


if __name__ == "__main__":
    serve()
