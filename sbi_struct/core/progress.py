"""The progress that all long work shows: a bar on a screen, and plain lines in a log file."""

import sys
import warnings
from contextlib import suppress

import tqdm as text_bars

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a notebook then gets text bars
    from tqdm.auto import tqdm

# Seconds between a log's lines: as long as the work has run so far, within these limits.
_SHORTEST, _LONGEST = 15.0, 600.0


class _Log(text_bars.tqdm):
    """Writes a whole line now and then, since a file cannot be drawn over."""

    def display(self, *_: object, **__: object) -> bool:
        if not self.disable:  # as it is once closed
            # An error here, as from a closed pipe, would keep tqdm's lock and hang other threads.
            with suppress(OSError):
                print(self, file=self.fp, flush=True)
            self.mininterval = min(max(self.format_dict["elapsed"], _SHORTEST), _LONGEST)
        return False


def progress_bar(label: str, total: int, show: bool) -> tqdm:
    """Progress on standard error, from the first second on. A bar clears itself at the end."""
    options = {"desc": label, "total": total, "disable": not show, "leave": False, "delay": 1}
    if _on_a_screen():
        return tqdm(mininterval=0.5, **options)
    plain = "{desc}: {n_fmt} of {total_fmt} after {elapsed}"
    return _Log(bar_format=plain, miniters=1, maxinterval=_LONGEST, **options)


def _on_a_screen() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()
