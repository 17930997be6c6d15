"""The name of the solve method, in a form that brings the package along to other processes."""


class _MethodName(str):
    __slots__ = ()

    def __reduce__(self) -> str:
        # Pickled as a reference to this module. To import that is to register the method.
        return "METHOD"


METHOD: str = _MethodName("perspective")
