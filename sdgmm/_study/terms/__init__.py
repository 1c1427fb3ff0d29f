"""The study file: all that the parties have agreed on."""

from sdgmm._study.terms.model import Analysis, Party, Rules, Terms, Variable
from sdgmm._study.terms.reading import NAME, read_terms

__all__ = ["NAME", "Analysis", "Party", "Rules", "Terms", "Variable", "read_terms"]
