"""Access tokens, for admins."""

from dataclasses import dataclass

from fastapi import APIRouter, Request
from pydantic import Field

from positioning.core.administration import AccessToken, Role
from positioning.server.http.parameters import Body, TheService
from positioning.server.service import tokens

router = APIRouter(prefix="/tokens", tags=["tokens"])


@dataclass(frozen=True)
class TokenList:
    """Ordered by name."""

    tokens: list[AccessToken]


@dataclass(frozen=True)
class TokenSecret:
    """It cannot be had again."""

    secret: str


class NewToken(Body):
    name: str
    role: Role
    anchors: list[str] = Field(default=[], description="That an agent may report as.")
    devices: list[str] = Field(default=[], description="The same, for a mobile agent.")


@router.get("")
async def list_tokens(service: TheService) -> TokenList:
    """The tokens, without their secrets. For admins only."""
    return TokenList(await tokens.list_tokens(service.database))


@router.post("", status_code=201)
async def create_token(service: TheService, request: Request, token: NewToken) -> TokenSecret:
    """Makes a token. A server's first must be an admin's."""
    gate = request.app.state.gate
    return TokenSecret(await tokens.create_token(service.database, gate, **dict(token)))


@router.delete("/{name:path}", status_code=204)
async def revoke_token(service: TheService, request: Request, name: str) -> None:
    """Revokes a token, unless it is the last admin's."""
    await tokens.revoke_token(service.database, request.app.state.gate, name)
