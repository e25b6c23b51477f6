// An OpenID provider whose one user logs in, with a second factor, as soon as she is asked.
import { createServer } from "node:http";
import { pathToFileURL } from "node:url";

const { default: Provider } = await import(pathToFileURL(process.argv[2]));
const server = createServer();
await new Promise((listening) => server.listen(0, "127.0.0.1", listening));
const issuer = `http://127.0.0.1:${server.address().port}`;
const provider = new Provider(issuer, {
  clients: [{
    client_id: "behalf", application_type: "native", token_endpoint_auth_method: "none", redirect_uris: ["http://127.0.0.1/callback"],
  }],
  claims: { openid: ["sub", "amr"], email: ["email", "email_verified"], groups: ["groups"] },
  conformIdTokenClaims: false,
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, email: "erin@acme.test", email_verified: true, groups: ["Security"] }) }),
});
server.on("request", async (request, response) => {
  if (!request.url.startsWith("/interaction/")) return provider.callback()(request, response);
  const grant = new provider.Grant({ accountId: "erin", clientId: "behalf" });
  grant.addOIDCScope("openid email groups");
  await provider.interactionFinished(request, response, { login: { accountId: "erin", amr: ["pwd", "otp", "mfa"] }, consent: { grantId: await grant.save() } });
});
console.error(issuer);

process.stdin.on("end", () => process.exit()).resume();
