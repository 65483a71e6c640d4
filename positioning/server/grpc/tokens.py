"""TokenService."""

from positioning.server.grpc.guard import Context
from positioning.server.service import tokens
from positioning.server.service.access import Gate
from positioning.server.service.service import Service
from positioning.v1 import tokens_pb2 as pb
from positioning.v1.tokens_pb2_grpc import TokenServiceServicer


class Tokens(TokenServiceServicer):
    def __init__(self, service: Service, gate: Gate) -> None:
        self._database, self._gate = service.database, gate

    async def ListTokens(
        self, request: pb.ListTokensRequest, context: Context
    ) -> pb.ListTokensResponse:
        found = await tokens.list_tokens(self._database)
        return pb.ListTokensResponse(tokens=[pb.AccessToken(**vars(token)) for token in found])

    async def CreateToken(
        self, request: pb.CreateTokenRequest, context: Context
    ) -> pb.CreateTokenResponse:
        asked = request.name, request.role, request.anchors, request.devices
        return pb.CreateTokenResponse(
            secret=await tokens.create_token(self._database, self._gate, *asked)
        )

    async def RevokeToken(
        self, request: pb.RevokeTokenRequest, context: Context
    ) -> pb.RevokeTokenResponse:
        await tokens.revoke_token(self._database, self._gate, request.name)
        return pb.RevokeTokenResponse()
