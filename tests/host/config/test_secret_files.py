"""Writing a secret into a folder that another user can change."""

import os

from crelay_tun.host.config import textfile
from crelay_tun.host.membership import files


def test_a_link_put_in_the_drafts_place_opens_no_other_file(tmp_path, monkeypatch):
    other, draft = tmp_path / "other", tmp_path / ".notice.new"
    other.touch(0o400)

    def swap():
        draft.unlink()
        draft.symlink_to(other)

    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(textfile, "service_group", swap)
    files.replace(tmp_path / "notice", "secret", for_daemon=True)
    assert (other.stat().st_mode & 0o777, other.read_text()) == (0o400, "")
