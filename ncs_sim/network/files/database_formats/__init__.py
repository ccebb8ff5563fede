"""The formats of CAN databases, told apart by their content."""

import re

from ncs_sim.core.errors import ScenarioError
from ncs_sim.core.files import decode
from ncs_sim.network.files.database_formats import dbc, others
from ncs_sim.network.files.database_formats.messages import Database


def read_database(content: bytes) -> Database:
    text = _text(content).replace("\N{NO-BREAK SPACE}", " ")
    head = text[:100_000]
    if head.lstrip().startswith("<"):
        read = others.read_kcd if "NetworkDefinition" in head else others.read_arxml
        try:
            return read(text)
        except RecursionError:
            raise ScenarioError("the XML is nested too deeply; give an ARXML or KCD file") from None
    if re.search(r"^FormatVersion *=", head, re.M):
        return others.read_sym(text)
    return dbc.read(text)


def _text(content: bytes) -> str:
    try:
        content.decode()
    except UnicodeDecodeError:
        # Read as cp1252, the second byte of a GBK character can be a backslash before a quote.
        if b"\0" not in content[:200]:
            try:
                return decode(content.decode("gbk").encode())
            except UnicodeDecodeError:
                pass
    return decode(content)
