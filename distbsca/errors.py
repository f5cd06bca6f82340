"""The errors that the package raises on purpose."""


class InputError(ValueError):
    """The data, a file or an option is at fault. Every rank raises it, with the same message."""


class RankError(RuntimeError):
    """Another rank failed, or the ranks fell out of step, so this one cannot go on."""


class OutputError(RuntimeError):
    """A command could not write its files. Every rank raises it."""


class Checkpointed(SystemExit):
    """USR1 or TERM arrived and the state is saved. Left uncaught, it ends the process with 75."""

    STATUS = 75

    def __init__(self) -> None:
        super().__init__(self.STATUS)
