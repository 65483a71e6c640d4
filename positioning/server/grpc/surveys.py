"""SurveyService."""

from dataclasses import asdict

from positioning.rpc.records import to_record
from positioning.server.grpc.guard import Context
from positioning.server.service import survey_calibration, surveys
from positioning.server.service.service import Service
from positioning.v1 import surveys_pb2 as pb
from positioning.v1.surveys_pb2_grpc import SurveyServiceServicer


class Surveys(SurveyServiceServicer):
    def __init__(self, service: Service) -> None:
        self._service = service

    async def GetSurvey(
        self, request: pb.GetSurveyRequest, context: Context
    ) -> pb.GetSurveyResponse:
        return pb.GetSurveyResponse(
            survey=pb.Survey(**asdict(await surveys.get_survey(self._service)))
        )

    async def PutSurveyPart(
        self, request: pb.PutSurveyPartRequest, context: Context
    ) -> pb.PutSurveyPartResponse:
        stored = await surveys.put_part(self._service, to_record(request.part))
        return pb.PutSurveyPartResponse(part=pb.SurveyPart(**asdict(stored)))

    async def RemoveSurveyPart(
        self, request: pb.RemoveSurveyPartRequest, context: Context
    ) -> pb.RemoveSurveyPartResponse:
        await surveys.remove_part(self._service, request.id)
        return pb.RemoveSurveyPartResponse()

    async def ClearSurvey(
        self, request: pb.ClearSurveyRequest, context: Context
    ) -> pb.ClearSurveyResponse:
        return pb.ClearSurveyResponse(removed=await surveys.clear(self._service))

    async def StartCalibration(
        self, request: pb.StartCalibrationRequest, context: Context
    ) -> pb.StartCalibrationResponse:
        begun = await survey_calibration.start(self._service)
        return pb.StartCalibrationResponse(calibration=pb.SurveyCalibration(**vars(begun)))

    async def GetCalibration(
        self, request: pb.GetCalibrationRequest, context: Context
    ) -> pb.GetCalibrationResponse:
        found = await survey_calibration.status(self._service)
        return pb.GetCalibrationResponse(calibration=pb.SurveyCalibration(**vars(found)))

    async def ApplyCalibration(
        self, request: pb.ApplyCalibrationRequest, context: Context
    ) -> pb.ApplyCalibrationResponse:
        return pb.ApplyCalibrationResponse(revision=await survey_calibration.apply(self._service))

    async def DiscardCalibration(
        self, request: pb.DiscardCalibrationRequest, context: Context
    ) -> pb.DiscardCalibrationResponse:
        await survey_calibration.discard(self._service)
        return pb.DiscardCalibrationResponse()
