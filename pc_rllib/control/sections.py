"""The scenario's `control`, with the section that each controller declares on its card."""

from typing import Any

from pydantic import create_model

from pc_rllib.control.registry import cards
from pc_rllib.scenario.settings import Control

_SECTIONS: dict[str, Any] = {
    card.section: (card.settings, card.settings()) for card in cards().values() if card.settings
}
AllControl = create_model("AllControl", __base__=Control, __module__=__name__, **_SECTIONS)
