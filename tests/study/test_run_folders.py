"""Whatever an agent does, `train` loses nothing."""

import json
from pathlib import Path

TRAIN = "train", "--steps=10", "--out=run"


def test_an_agents_files_survive_its_error(cli):
    printed = cli(*TRAIN, "--algo=my_agents:save_then_raise", code=1)
    assert "Traceback" in printed.err and Path("run/model.zip").read_text() == "weights"

    cli(*TRAIN, "--algo=my_agents:wander", "--overwrite")
    assert Path("run/unfinished-1/model.zip").exists()
    printed = cli(*TRAIN, "--algo=my_agents:save_then_raise", "--overwrite", code=1)
    assert "unfinished-2" in printed.err and Path("run/unfinished-2/model.zip").exists()
    assert json.loads(Path("run/result.json").read_text())["algo"] == "my_agents:wander"


def test_an_agent_may_change_its_directory(cli):
    home = Path.cwd()
    cli(*TRAIN, "--algo=my_agents:move_away")
    assert Path.cwd() == home
    assert {"result.json", "plot.png", "notes.txt"} <= {path.name for path in Path("run").iterdir()}


def test_train_takes_over_the_folder_of_a_killed_run(cli):
    Path("run/tensorboard").mkdir(parents=True)
    Path("run/model.zip").write_text("half trained")
    assert "--overwrite" in cli.refusal(*TRAIN, "--algo=zero-wait")
    Path("run/.running").touch()
    cli(*TRAIN, "--algo=zero-wait")
    assert Path("run/unfinished-1/model.zip").read_text() == "half trained"
    assert Path("run/unfinished-1/tensorboard").is_dir()
    assert not Path("run/.running").exists()


def test_our_own_bug_shows_its_traceback(cli, monkeypatch):
    monkeypatch.setattr("hdmap_gym.Task.checkpoints", lambda task: int("many"))
    assert "Traceback" in cli(*TRAIN, "--algo=diffq", code=1).err


def test_overwrite_keeps_modes_links_and_the_users_files(cli):
    cli(*TRAIN, "--algo=my_agents:move_away")
    Path("run/result.json").chmod(0o600)
    Path("run/plot.png").rename("paper.png")
    Path("run/plot.png").symlink_to("../paper.png")
    Path("run/checkpoints/mine.txt").touch()
    Path("run/model.zip").write_text("of the earlier run")
    picture = Path("paper.png").read_bytes()

    cli(*TRAIN, "--algo=my_agents:move_away", "--seed=1", "--overwrite")
    assert Path("run/result.json").stat().st_mode & 0o777 == 0o600
    assert Path("run/plot.png").is_symlink() and Path("paper.png").read_bytes() != picture
    assert [path.name for path in Path("run/checkpoints").iterdir()] == ["1"]
    assert Path("run/earlier-1/checkpoints/mine.txt").exists()
    assert not Path("run/model.zip").exists() and not list(Path("run").glob(".*"))
    assert len(list(Path("run").glob("tensorboard/*"))) <= 1
