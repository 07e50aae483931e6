"""The invitation as one word: what it survives, and what it refuses."""

import re
import textwrap
from dataclasses import replace

import pytest

from meterd.errors import FormatError
from meterd.formats.invitation import Invitation

INVITATION = Invitation("https://usage.example.com:8470", "ACME 2026", "ab" * 16, "c4" * 16)
WORD = INVITATION.word()


def test_an_invitation_is_one_word_of_letters_and_digits():
    assert re.fullmatch("meterd1[a-z2-7]+", WORD)
    assert INVITATION.secret not in repr(INVITATION)


@pytest.mark.parametrize(
    "pasted",
    [
        WORD + "\r\n",
        "\ufeff" + WORD,
        WORD.upper(),
        WORD.capitalize() + ".",
        f"`{WORD}`",
        f"\u201c{WORD}\u201d",
        "".join(f"> {part}\r\n" for part in textwrap.wrap(WORD, 72)),
        "=\r\n".join(textwrap.wrap(WORD, 75)),
        "\u200b".join(textwrap.wrap(WORD, 20)),
        "\xad".join(textwrap.wrap(WORD, 20)),
        f"meterd join {WORD}",
        f"Install meterd 10 minutes before.\n\n{WORD[:72]}\n{WORD[72:]}.\n\nRegards",
        f"{WORD}=20\r\n",
        f'<p class="x">{WORD}</p>\n> {WORD}',
    ],
)
def test_it_survives_mail_and_chat(pasted):
    assert Invitation.parse(pasted) == INVITATION


def test_every_slip_of_one_character_is_called_mistyped():
    for at in range(len("meterd1"), len(WORD)):
        others = [WORD[:at] + other + WORD[at + 1 :] for other in "a70\xe9" if other != WORD[at]]
        for slip in (*others, WORD[:at], WORD[:at] + WORD[at + 1 :], WORD[:at] + "q" + WORD[at:]):
            with pytest.raises(FormatError, match="mistyped"):
                Invitation.parse(slip)


@pytest.mark.parametrize("padding", range(5))
def test_the_end_is_found_at_any_length(padding):
    invitation = replace(INVITATION, contract="C" * (1 + padding))
    for after in ("", "a", "thanks", "7" * 3000):
        assert Invitation.parse(invitation.word() + after) == invitation
    with pytest.raises(FormatError, match="cut short"):
        Invitation.parse(invitation.word()[:-1])


def test_it_does_not_choose_between_two():
    with pytest.raises(FormatError, match="2 different invitations"):
        Invitation.parse(f"{WORD}\n> {replace(INVITATION, secret='00' * 16).word()}")


def test_other_text_and_later_versions_are_told_apart():
    with pytest.raises(FormatError, match="is not one"):
        Invitation.parse("ACME-2026")
    with pytest.raises(FormatError, match="later meterd"):
        Invitation.parse(WORD.replace("meterd1", "meterd2"))
