"""Hashes and checks passwords with Argon2id, on one thread beside the event loop."""

import asyncio
import unicodedata
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

from broker.errors import ApplicationError, Unavailable

T = TypeVar("T")
SHORTEST, LONGEST = 12, 256  # Characters.
MAX_WAITING = 32
_LOWEST_SCORE = 3  # By zxcvbn's estimate, it then takes over 100 million guesses.
_JUDGED = 48  # Characters. zxcvbn's time grows fast with the length.
# OWASP's recommended cost. One thread at a time takes 19 MiB, however many people try.
_HASHER = PasswordHasher(time_cost=2, memory_cost=19 * 1024, parallelism=1)


class Passwords:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "passwords")
        self._waiting = 0

    async def hash(self, password: str, own_words: Sequence[str]) -> str:
        """Refuses one that is easy to guess, as by the words of the person's name or address."""
        if not SHORTEST <= len(password) <= LONGEST:
            raise ApplicationError(f"a password needs {SHORTEST} to {LONGEST} characters")
        return await self._run(lambda: _hash_if_strong(password, own_words), is_favoured=True)

    async def verify(self, password: str, hash: str, *, is_favoured: bool = False) -> bool:
        """With no hash it takes as long to say no, so the time shows nobody who has an account."""
        return await self._run(lambda: _verify(password, hash), is_favoured=is_favoured)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    async def _run(self, work: Callable[[], T], *, is_favoured: bool) -> T:
        # Strangers can fill only half of the queue, so someone who is known still gets a turn.
        if self._waiting >= (2 * MAX_WAITING if is_favoured else MAX_WAITING):
            raise Unavailable("too many people are logging in at once; try again in a moment")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        finally:
            self._waiting -= 1


def _hash_if_strong(password: str, own_words: Sequence[str]) -> str:
    from zxcvbn import zxcvbn  # Its word lists are large, and most brokers never need them.

    if zxcvbn(password[:_JUDGED], list(own_words))["score"] < _LOWEST_SCORE:
        raise ApplicationError("this password is too easy to guess; try four unrelated words")
    return _HASHER.hash(_encoded(password))


def _verify(password: str, hash: str) -> bool:
    if not hash:
        _HASHER.hash(_encoded(password))
        return False
    try:
        return _HASHER.verify(hash, _encoded(password))
    except VerificationError:
        return False


def _encoded(password: str) -> bytes:
    """A phone and a desk may send an accented letter in different forms."""
    return unicodedata.normalize("NFC", password).encode(errors="surrogatepass")
