"""Progress bars, on standard error."""

from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(shown: bool | None, **settings: Any) -> "tqdm[NoReturn]":
    """With `shown=None`, a bar appears only once the work has taken two seconds."""
    # Imported here, so that a program which shows no progress never loads it.
    from tqdm import tqdm

    return tqdm(
        disable=shown is False, delay=2 if shown is None else 0, mininterval=0.5, **settings
    )
