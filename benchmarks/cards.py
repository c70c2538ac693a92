"""Write `hub_cards/` from each shipped folder's saved scores, and from the loaders."""

from ecg_lm.data import DATABASES
from ecg_lm.hub.cards import dataset_card, folder_card
from ecg_lm.storage import shipped_folders, write_text

from .tables import ROOT


def cards() -> dict[str, str]:
    """Each card's text, by its path in `hub_cards/`."""
    shipped = {
        f"{'models' if (folder / 'config.json').exists() else 'tokenizers'}/{name}.md": folder_card(
            folder, f"USER/{name}", gallery=False
        )
        for name, folder in shipped_folders().items()
    }
    return shipped | {f"datasets/{name}.md": dataset_card(f"USER/{name}", [name]) for name in DATABASES}


if __name__ == "__main__":
    for path, text in cards().items():
        write_text(ROOT / "hub_cards" / path, text)
