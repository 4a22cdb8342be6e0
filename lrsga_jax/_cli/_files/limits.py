"""How many starts a sweep file may ask for. Starts are held in memory."""

from lrsga_jax._common.checks import gigabytes, host_memory

MOST_NUMBERS = 10**8  # starts × variables
MOST_TEXT = 200 * 10**6  # bytes
_COPIES = 6  # of the starts, on their way through the sweep and its figure


def check_starts(what: str, count: int, variables: int, remedy: str) -> None:
    numbers = count * variables
    size = f"{what} is too large: {count:,} starts of {variables:,} variables"
    if numbers > MOST_NUMBERS:
        raise ValueError(f"{size} are {numbers:,} numbers, and the limit is {MOST_NUMBERS:,}. {remedy}")
    check_memory(size, _COPIES * 8 * numbers, remedy)


def check_memory(what: str, needed: int, remedy: str) -> None:
    if needed > (available := host_memory()):
        raise ValueError(
            f"{what} need {gigabytes(needed)} of memory, and this process may use {gigabytes(available)}. {remedy}"
        )
