"""The calls that only the command line makes. They are no part of the Python API."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

from positioning.client.calls import Call
from positioning.client.sync import Client
from positioning.core.administration import Survey, SurveyCalibration, SurveyPart, Webhook
from positioning.rpc.channels import is_loopback, split_address
from positioning.rpc.records import to_record
from positioning.v1 import alerts_pb2, ingest_pb2, invitations_pb2, surveys_pb2
from positioning.v1.alerts_pb2_grpc import AlertServiceStub
from positioning.v1.ingest_pb2_grpc import IngestServiceStub
from positioning.v1.invitations_pb2_grpc import InvitationServiceStub
from positioning.v1.surveys_pb2_grpc import SurveyServiceStub


class AdminClient(Client):
    def server_time(self) -> float:
        """Readings are dated by the server's clock, which this machine's may be far from."""
        return float(self._ask(IngestServiceStub, ingest_pb2.GetSenderConfigRequest()).server_time)

    def invite(
        self, anchor: str, zone: str, addresses: Sequence[str], lifetime_s: float
    ) -> invitations_pb2.CreateInvitationResponse:
        """With no `addresses`, the anchor gets those that lead here, unless they are loopback."""
        ours = [a for a in self._route.addresses if not is_loopback(split_address(a)[0])]
        request = invitations_pb2.CreateInvitationRequest(
            anchor=anchor, zone=zone, addresses=addresses or ours, lifetime_s=lifetime_s
        )
        invited: invitations_pb2.CreateInvitationResponse = self._ask(
            InvitationServiceStub, request
        )
        return invited

    def webhooks(self) -> list[Webhook]:
        response = self._ask(AlertServiceStub, alerts_pb2.ListWebhooksRequest())
        return list(map(to_record, response.webhooks))

    def set_webhook(self, name: str, url: str) -> str:
        """Returns its secret."""
        request = alerts_pb2.SetWebhookRequest(name=name, url=url)
        return str(self._ask(AlertServiceStub, request).webhook.secret)

    def remove_webhook(self, name: str) -> None:
        self._ask(AlertServiceStub, alerts_pb2.RemoveWebhookRequest(name=name))

    def test_webhook(self, name: str) -> str:
        """Returns why the call failed, or nothing."""
        return str(self._ask(AlertServiceStub, alerts_pb2.TestWebhookRequest(name=name)).fault)

    def survey(self) -> Survey:
        found: Survey = to_record(
            self._ask(SurveyServiceStub, surveys_pb2.GetSurveyRequest()).survey
        )
        return found

    def put_survey_part(self, part: SurveyPart) -> None:
        message = surveys_pb2.SurveyPart(**asdict(part))
        self._ask(SurveyServiceStub, surveys_pb2.PutSurveyPartRequest(part=message))

    def remove_survey_part(self, id_: str) -> None:
        self._ask(SurveyServiceStub, surveys_pb2.RemoveSurveyPartRequest(id=id_))

    def clear_survey(self) -> int:
        return int(self._ask(SurveyServiceStub, surveys_pb2.ClearSurveyRequest()).removed)

    def start_calibration(self) -> None:
        self._ask(SurveyServiceStub, surveys_pb2.StartCalibrationRequest())

    def calibration(self) -> SurveyCalibration:
        response = self._ask(SurveyServiceStub, surveys_pb2.GetCalibrationRequest())
        found: SurveyCalibration = to_record(response.calibration)
        return found

    def apply_calibration(self) -> int:
        return int(self._ask(SurveyServiceStub, surveys_pb2.ApplyCalibrationRequest()).revision)

    def discard_calibration(self) -> None:
        self._ask(SurveyServiceStub, surveys_pb2.DiscardCalibrationRequest())

    def _ask(self, stub: Callable[[Any], Any], request: Any) -> Any:
        """Each request's message is named for its method."""
        method = request.DESCRIPTOR.name.removesuffix("Request")
        return self._once(Call(stub, method, request, lambda response: response))
