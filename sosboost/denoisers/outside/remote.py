"""A user's Python function that runs in a worker, so that a crash or a hang costs one image."""

import sys
from dataclasses import dataclass
from typing import Any

from sosboost.denoisers.outside import hosted
from sosboost.denoisers.outside.exchange import as_denoiser_error
from sosboost.denoisers.outside.keywords import Keywords
from sosboost.errors import DenoiserError, UsageError
from sosboost.processes.child import one_line
from sosboost.processes.worker import Pool, Worker

_IMPORT_SECONDS = 30.0
"""An import gets at least this long, however short the limit on a call."""


class _Host(Worker):
    def retire(self) -> None:
        """The user's module may have exit handlers, which get a second to run."""
        assert self.process.stdin
        self.process.stdin.close()
        self.has_exited(1)
        self.close()


_hosts = Pool[_Host](make_room=True)


@dataclass(frozen=True)
class RemoteFunction:
    """`module.attribute`, looked for in `folders` and then wherever this process would look."""

    name: str
    module: str
    attribute: str
    timeout: float = 0
    folders: tuple[str, ...] = ()

    def check(self) -> None:
        """Raise `UsageError` unless the function can be imported."""
        try:
            with as_denoiser_error(), _hosts.lease(self, self._start):
                pass
        except DenoiserError as error:
            raise UsageError(str(error)) from error

    def keywords(self) -> Keywords:
        with as_denoiser_error(), _hosts.lease(self, self._start) as host:
            return host.call(hosted.keywords, timeout=_IMPORT_SECONDS)

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        with as_denoiser_error(), _hosts.lease(self, self._start) as host:
            answer, problem = host.call(hosted.call, arguments, named, timeout=self.timeout)
            if problem:
                raise host.failure(one_line(problem))
            sys.stderr.write(host.take_printed())
        return answer

    def _start(self) -> _Host:
        host, path = _Host(self.name), [*self.folders, *sys.path]
        timeout = max(self.timeout, _IMPORT_SECONDS) if self.timeout else 0
        try:
            problem = host.call(hosted.load, path, self.module, self.attribute, timeout=timeout)
            if problem:
                raise host.failure(one_line(problem))
        except BaseException:
            host.close()
            raise
        return host
