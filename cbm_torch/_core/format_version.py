"""The version of what is stored: pickles and saved files of every kind."""

FORMAT_VERSION = 1


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"this was stored in format {version}, by a newer cbm-torch; "
            f"this one reads up to format {FORMAT_VERSION}"
        )
