"""The solver's settings. This module loads no numerical library."""

from dataclasses import dataclass

from distbsca.engine import checks

METHODS = ("inexact", "stela", "bsca")
EXCHANGES = ("auto", "transpose", "reduce")
RULES = ("cyclic", "random")
STARTS = ("svd", "random")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checked on creation. `solve` documents the fields."""

    lam: float | None = None
    mu: float | None = None
    rank: int | None = None
    method: str = "inexact"
    blocks: int = 8
    rule: str = "cyclic"
    exchange: str = "auto"
    tol: float = 1e-6
    max_iter: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        clean = {
            "lam": None if self.lam is None else checks.positive("lam", self.lam),
            "mu": None if self.mu is None else checks.positive("mu", self.mu),
            "rank": None if self.rank is None else checks.whole("rank", self.rank, least=1),
            "method": checks.one_of("method", self.method, METHODS),
            "blocks": checks.whole("blocks", self.blocks, least=1),
            "rule": checks.one_of("rule", self.rule, RULES),
            "exchange": checks.one_of("exchange", self.exchange, EXCHANGES),
            "tol": checks.positive("tol", self.tol),
            "max_iter": checks.whole("max_iter", self.max_iter, least=0),
            "seed": checks.whole("seed", self.seed, least=0),
        }
        for name, value in clean.items():
            object.__setattr__(self, name, value)
