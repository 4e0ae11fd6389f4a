"""The progress bar that all long work shows."""

from tqdm.auto import tqdm


def progress_bar(label: str, total: int, show: bool) -> tqdm:
    """A bar on standard error that clears itself when the work is done."""
    return tqdm(desc=label, total=total, disable=not show, leave=False, mininterval=0.5)
