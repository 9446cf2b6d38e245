"""Settings and strategies that the property tests share. RATEFIT_FUZZ=N runs N new examples of each."""

import contextlib
import functools
import os
import tempfile

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

_FUZZ = int(os.environ.get("RATEFIT_FUZZ", 0))


def examples(quick):
    options = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    return settings(max_examples=_FUZZ or quick, derandomize=not _FUZZ, **options)


def in_new_directory(test):
    @functools.wraps(test)
    def run(*arguments, **keywords):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            test(*arguments, **keywords)

    return run


@st.composite
def mutations(draw, original, splices):
    """The bytes with a few stretches cut, repeated or replaced."""
    content = original
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        end = start + draw(st.sampled_from([0, 0, 1, 1, 2, 5, 20, len(content)]))
        new = st.sampled_from([b"", content[start:end] * 2, *splices]) | st.binary(max_size=3)
        content = content[:start] + draw(new) + content[end:]
    return content


def places(tree, path=()):
    """The path to every value of a JSON-like tree."""
    entries = tree.items() if isinstance(tree, dict) else enumerate(tree) if isinstance(tree, list) else ()
    return [each for key, value in entries for each in ((*path, key), *places(value, (*path, key)))]


def set_at_path(tree, path, value):
    functools.reduce(lambda branch, key: branch[key], path[:-1], tree)[path[-1]] = value
