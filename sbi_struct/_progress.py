"""The progress bar that all long work shows."""

import warnings

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # a notebook then gets text bars
    from tqdm.auto import tqdm


def progress_bar(label: str, total: int, show: bool) -> tqdm:
    """A bar on standard error that shows after a second, and clears itself at the end."""
    return tqdm(desc=label, total=total, disable=not show, leave=False, mininterval=0.5, delay=1)
