"""What kubectl prints around the objects, and a shell captures with them: logs, warnings and errors."""

import re

LOGS_START = b"\n==== START logs for "
# What kubectl says on standard error when all went well, which `2>&1` puts into the file. A line of klog's that
# begins with E is among them: if the command did fail, a plain message follows.
_CHATTER = re.compile(rb"(?:Warning: |[IWE]\d{4} \d\d:|No resources found|Cluster info dumped to )[^\n]*")
_LATER_CHATTER = re.compile(rb"\n" + _CHATTER.pattern)
_ERROR = re.compile(
    rb"((?:kubectl(?:\.exe)? : )?"  # PowerShell's prefix
    rb"(?:[Ee]rror: \w|Error from server|Error in configuration|Unable to connect to the server"
    rb"|The connection to the server |(?:\S+: ){0,3}(?:kubectl: (?:command )?not found|command not found: kubectl))"
    rb"[^\r\n]{0,300})"
)
_LATER_ERROR = re.compile(rb"\n(?=[^\s{}])" + _ERROR.pattern)


def kubectl_error(data: bytes) -> str | None:
    """The first line that is an error message of kubectl's."""
    found = _ERROR.match(data) or _LATER_ERROR.search(data)
    return found[1].decode(errors="replace") if found else None


def without_logs(data: bytes) -> tuple[bytes, bool]:
    """Blank the containers' logs in a `cluster-info dump`, keeping the line numbers. Also says if it is cut short."""
    parts: list[bytes] = []
    position = 0
    while (start := data.find(LOGS_START, position)) >= 0:
        title = data[start + 1 : start + 1000].partition(b"\n")[0].strip()
        closing = title.replace(b"START", b"END", 1)
        end = data.find(closing, start + 1 + len(title))
        if end < 0:
            return b"".join([*parts, data[position:start]]), True
        parts += [data[position:start], b"\n" * data.count(b"\n", start, end)]
        position = end + len(closing)
    return b"".join([*parts, data[position:]]), False


def without_chatter(data: bytes) -> bytes:
    data = _LATER_CHATTER.sub(b"\n", data)
    first = _CHATTER.match(data)
    return data[first.end() :] if first else data
