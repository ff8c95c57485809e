"""HAFTResult: the public face of a fitted model. Each member delegates."""

from haftreg.result.haft_result import HAFTResult

__all__ = ["HAFTResult"]
