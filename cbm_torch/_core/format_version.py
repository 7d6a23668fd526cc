"""The version of what is stored: pickles and saved files of every kind."""

# Each object is stored in the oldest version that can hold it. Version 2 adds real weights.
FIRST_VERSION, WEIGHTED_VERSION = 1, 2
NEWEST_VERSION = WEIGHTED_VERSION


def check_version(version: int) -> None:
    if version > NEWEST_VERSION:
        raise ValueError(
            f"this was stored in format {version}, by a newer cbm-torch; "
            f"this one reads up to format {NEWEST_VERSION}"
        )
