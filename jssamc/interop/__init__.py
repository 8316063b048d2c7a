"""Bridges to other libraries. Each imports its library only when it is called."""

from jssamc.interop.arviz_export import to_arviz
from jssamc.interop.blackjax_moves import blackjax_move
from jssamc.interop.numpyro_models import numpyro_target
from jssamc.target import host_function

__all__ = ["blackjax_move", "host_function", "numpyro_target", "to_arviz"]
