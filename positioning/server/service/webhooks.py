"""Webhooks: their addresses, and the calls that tell them of alerts.

- A call is signed as the Standard Webhooks specification has it.
- It is claimed in the store before it is made, so two nodes never make it together. One whose
  answer was lost is made again, with the same `webhook-id`.
- Each webhook has one call under way at most, so a dead receiver holds up nothing but itself.
- An address may be a secret. It is never logged, and no fault repeats it.
"""

import asyncio
import base64
import hmac
import json
import logging
import secrets
import ssl
import time
from contextlib import suppress
from dataclasses import asdict
from functools import cache

from positioning.core.administration import Webhook
from positioning.core.errors import InputError, NotFoundError, UnavailableError
from positioning.core.ids import id_fault
from positioning.core.records import Alert, Delivery
from positioning.core.spelling import suggestion
from positioning.server.service.service import Service
from positioning.server.tasks import wait_for_event
from positioning.site.fields import tidy
from positioning.store import alerts, webhooks
from positioning.store.alerts import Call

log = logging.getLogger(__name__)

TIMEOUT_S = 10.0
FIRST_RETRY_S = 2.0  # it doubles each time
_LAST_RETRY_S = 300.0
GIVE_UP_S = 86_400.0
_POLL_S = 1.0
_LONGEST_URL = 2_000
_SECRET_PREFIX = "whsec_"


async def set_webhook(service: Service, name: str, url: str) -> Webhook:
    """One that is there already gets the address, and keeps its secret."""
    if fault := id_fault(name := tidy(name)):
        raise InputError(f"a webhook's name {fault}")
    if "://" in name:
        raise InputError("a webhook's name is shown to every reader, so it cannot be an address")
    await asyncio.to_thread(_check_url, url := url.strip())
    secret = _SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()
    return await asyncio.to_thread(webhooks.put, service.database, Webhook(name, url, secret))


async def list_webhooks(service: Service) -> list[Webhook]:
    return list((await asyncio.to_thread(webhooks.read_all, service.database)).values())


async def remove_webhook(service: Service, name: str) -> None:
    await asyncio.to_thread(webhooks.remove, service.database, (await _named(service, name)).name)


async def test_webhook(service: Service, name: str) -> str | None:
    """Calls it once with a sample alert. Returns why that failed, or None."""
    webhook, now = await _named(service, name), service.now()
    sample = Alert(0, now, "test", "enters", "This is a test of the webhook", ended_at=now)
    return await _post(webhook, f"test-{secrets.token_hex(8)}", sample)


async def deliver(service: Service) -> None:
    """Makes the calls that are owed, until it is cancelled."""
    busy: dict[str, asyncio.Task[None]] = {}
    async with asyncio.TaskGroup() as tasks:
        while True:
            stored, rest_s = service.feeds.events_stored, _POLL_S
            busy = {name: task for name, task in busy.items() if not task.done()}
            with suppress(UnavailableError):
                owed = await asyncio.to_thread(alerts.next_calls, service.database)
                for name, due_at in owed.items():
                    if due_at <= service.now() and name not in busy:
                        busy[name] = tasks.create_task(_make_calls(service, name))
                rest_s = _POLL_S if owed else service.idle_poll_s
            await wait_for_event(stored, rest_s)


async def _make_calls(service: Service, name: str) -> None:
    database = service.database

    def claim() -> tuple[Call | None, Webhook | None]:
        call = alerts.claim_call(database, name, now := service.now(), now + 1.5 * TIMEOUT_S)
        return call, webhooks.read_all(database).get(name)

    with suppress(UnavailableError):  # the claim runs out, and the call is made again
        while True:
            call, webhook = await asyncio.to_thread(claim)
            if call is None:
                return
            alert, fault = call.alert, None
            if webhook:
                fault = await _post(webhook, f"alert-{alert.id}", alert)
            else:
                fault = "there is no such webhook"
            delivery, due_at = _outcome(call, fault, service.now(), may_retry=bool(webhook))
            if fault and (call.attempts == 1 or delivery == "failed"):
                after = "it will be tried again" if due_at else "giving up"
                log.warning("webhook %s, alert %d: %s; %s", name, alert.id, fault, after)
            await asyncio.to_thread(alerts.note_call, database, alert.id, delivery, fault, due_at)


def _outcome(
    call: Call, fault: str | None, now: float, may_retry: bool
) -> tuple[Delivery, float | None]:
    if fault is None:
        return "delivered", None
    if not may_retry or now - call.stored_at > GIVE_UP_S:
        return "failed", None
    return "pending", now + min(FIRST_RETRY_S * 2 ** min(call.attempts - 1, 30), _LAST_RETRY_S)


async def _post(webhook: Webhook, call_id: str, alert: Alert) -> str | None:
    """Returns why it failed, or None. The answer's body is never read."""
    context = await asyncio.to_thread(_authorities)
    import httpx

    told = {k: v for k, v in asdict(alert).items() if not k.startswith(("webhook", "delivery"))}
    body, sent_at = json.dumps(told).encode(), str(int(time.time()))
    key = base64.b64decode(webhook.secret.removeprefix(_SECRET_PREFIX))
    signature = hmac.digest(key, f"{call_id}.{sent_at}.".encode() + body, "sha256")
    headers = {
        "content-type": "application/json",
        "user-agent": "positioning",
        "webhook-id": call_id,
        "webhook-timestamp": sent_at,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    try:
        async with (
            asyncio.timeout(TIMEOUT_S),
            httpx.AsyncClient(verify=context, trust_env=False, timeout=None) as client,
            client.stream("POST", webhook.url, content=body, headers=headers) as response,
        ):
            status = response.status_code
    except TimeoutError:
        return f"no answer within {TIMEOUT_S:g} s"
    except httpx.ConnectError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return "its certificate is not trusted"
        return "it cannot be reached"
    except (httpx.HTTPError, httpx.InvalidURL, OSError):
        return "it broke off, or does not speak HTTP"
    if 200 <= status < 300:
        return None
    return f"it answered {status}" + ", a redirect, which is not followed" * (300 <= status < 400)


@cache
def _authorities() -> ssl.SSLContext:
    """The system's. They and httpx are slow to load, so that is done off the event loop."""
    import httpx

    httpx.AsyncHTTPTransport(context := ssl.create_default_context())
    return context


def _check_url(text: str) -> None:
    import httpx

    with suppress(httpx.InvalidURL, UnicodeError):
        if len(text) <= _LONGEST_URL and not any(map(str.isspace, text)):
            url = httpx.URL(text)
            if url.scheme in ("http", "https") and url.host and 0 < (url.port or 80) < 2**16:
                return
    raise InputError(
        f"a webhook's address is like https://HOST/PATH, with at most {_LONGEST_URL:,} characters"
    )


async def _named(service: Service, name: str) -> Webhook:
    known = await asyncio.to_thread(webhooks.read_all, service.database)
    if (name := tidy(name)) not in known:
        raise NotFoundError(f"there is no webhook {name[:200]!r}{suggestion(name, known)}")
    return known[name]
