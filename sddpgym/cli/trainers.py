"""The trainers that `--policies` names."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import sddpgym
from sddpgym.cli.words import check_options, defined_in, pairs, split, value

if TYPE_CHECKING:
    from sddpgym.envs.problem_env import ProblemEnv

TRAINERS = {
    "sddp": "SDDP",
    "dd-sddp": "DDSDDP",
    "ddr-sddp": "DDRSDDP",
    "ar-sddp": "ARSDDP",
    "hmm-sddp": "HMMSDDP",
    "robust-ddp": "RobustDDP",
    "wasserstein-ddp": "WassersteinDDP",
    "nested-distance-ddp": "NestedDistanceDDP",
    "ppo": "PPO",
    "sac": "SAC",
    "td3": "TD3",
    "pathwise": "Pathwise",
    "mpc": "MPC",
    "myopic": "Myopic",
    "equal-weights": "EqualWeights",
    "base-stock": "BaseStock",
    "bid-forecast": "BidForecast",
}


def make_trainers(text: str, env: ProblemEnv) -> dict[str, Any]:
    """Trainers by label, from text such as `sddp,ddr-sddp:radius=0.2:features=pca`."""
    trainers = {}
    for word, *settings in _entries(text):
        label, trainer = _trainer(word, settings, env)
        label += f" ({', '.join(settings)})" if settings else ""
        if label in trainers:
            raise ValueError(f"--policies names {label} twice. Name it once, or vary its options.")
        trainers[label] = trainer
    return trainers


def check_trainers(text: str) -> None:
    """Refuses an unknown name at once, before any data is fetched or read."""
    for word, *_ in _entries(text):
        if word.endswith(".policy"):
            raise ValueError(f"{word} is already trained. Play it with sddpgym evaluate.")
        if ".py:" not in word and trainer_class(word) is None:
            raise ValueError(
                f"There is no policy {word!r}. Choose from {', '.join(TRAINERS)}, or name a "
                "trainer of your own as file.py:name."
            )


def trainer_class(word: str) -> Any:
    """The trainer that `word` names, in any letter case and with or without hyphens, or None."""
    letters = "".join(filter(str.isalnum, word.lower()))
    name = next((name for name in TRAINERS.values() if name.lower() == letters), None)
    return name and getattr(sddpgym, name)


def _entries(text: str) -> list[list[str]]:
    """For each trainer, its name and then its options."""
    entries: list[list[str]] = []
    for piece in filter(None, split(text, ",")):
        words = split(piece, ":")
        named = next((k for k, word in enumerate(words) if "=" in word), len(words))
        if named == 0 and entries:
            # A comma between two options is an easy slip, and can mean nothing else.
            entries[-1] += words
        else:
            own = named if ".py:" in piece else 1
            entries.append([":".join(words[:own]), *words[own:]])
    if not entries:
        raise ValueError(f"Name at least one policy. Choose from {', '.join(TRAINERS)}.")
    return entries


def _trainer(word: str, settings: list[str], env: ProblemEnv) -> tuple[str, Any]:
    from sddpgym.envs.wind_storage import WindStorageEnv
    from sddpgym.training.validation.rounds import check_trainer

    options = {name: value(text) for name, text in pairs(settings, f"{word}:").items()}
    for name, given in options.items():
        if isinstance(given, str) and given.endswith(".policy"):
            options[name] = sddpgym.load(given)
    example = f"{word}:{{}}=..."
    if ".py:" in word:
        file, _, name = word.rpartition(":")
        trainer = defined_in(
            file, name, options, example, "a trainer, whose train(env) gives a policy"
        )
        check_trainer(trainer, word)
        return name, trainer
    kind = trainer_class(word)
    check_options(kind, options, word, example)
    if isinstance(env, WindStorageEnv) and "bandwidth" in options:
        # Among a day's 48 z-scores, all paths are about equally far apart.
        options.setdefault("features", "pca")
    return kind.name, kind(**options)
