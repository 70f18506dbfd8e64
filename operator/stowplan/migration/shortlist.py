"""An index of the pods that pass a test, so that migration need not scan every pod of the cluster."""

from collections.abc import Callable, Mapping

from stowplan.model.objects import Pod


class Shortlist:
    """`pods` is a live view. Call `note` for each pod that the informer reports as changed."""

    def __init__(self, pods: Mapping[str, Pod], test: Callable[[Pod], bool]) -> None:
        self._pods, self._test = pods, test
        self._keys = dict.fromkeys(key for key, pod in pods.items() if test(pod))

    def note(self, key: str) -> None:
        if self.get(key):
            self._keys[key] = None
        else:
            self._keys.pop(key, None)

    def get(self, key: str) -> Pod | None:
        pod = self._pods.get(key)
        return pod if pod and self._test(pod) else None

    def pods(self) -> list[Pod]:
        return [pod for key in self._keys if (pod := self.get(key))]
