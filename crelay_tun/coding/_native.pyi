"""The module that cffi builds from native/. native/crelay.h says what each call of `lib` does."""

from typing import Any

ffi: Any
lib: Any
