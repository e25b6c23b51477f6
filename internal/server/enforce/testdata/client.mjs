// An agent made of openid-client and jose. It knows the issuer, its proxy and the tool's URL, and discovers the rest.
import assert from "node:assert/strict";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { pathToFileURL } from "node:url";

const [modules, issuer, server, nginx, proxyURL, secret] = process.argv.slice(2);
const client = await import(pathToFileURL(`${modules}/openid-client/build/index.js`));
const jose = await import(pathToFileURL(`${modules}/jose/dist/webapi/index.js`));

// This stands in for DNS and TLS.
const local = (url, options) => {
  const target = String(url).replace(issuer, server).replace("https://shop.test", nginx);
  assert.match(target, /^http:\/\/127\.0\.0\.1:/);
  return fetch(target, { ...options, signal: AbortSignal.timeout(60_000) });
};
const json = async (url) => (await local(url)).json();

const keys = await client.randomDPoPKeyPair();
const jkt = await jose.calculateJwkThumbprint(await jose.exportJWK(keys.publicKey));
const proxy = new URL(proxyURL);
const credential = await new Promise((resolve, reject) => {
  const headers = { Host: "self.behalf", "Proxy-Authorization": `Basic ${btoa(`${proxy.username}:${proxy.password}`)}` };
  request({ host: proxy.hostname, port: proxy.port, path: `http://self.behalf/credential?jkt=${jkt}`, headers, agent: false }, (reply) => resolve(text(reply))).on("error", reject).end();
});

const resource = await json("https://shop.test/.well-known/oauth-protected-resource");
assert.equal(resource.resource, "https://shop.test");
const discover = (id, auth) => client.discovery(new URL(resource.authorization_servers[0]), id, undefined, auth, { algorithm: "oauth2", [client.customFetch]: local });
const config = await discover("bot", client.None());

const jwks = jose.createLocalJWKSet(await json(config.serverMetadata().jwks_uri));
const { payload: vc } = await jose.jwtVerify(credential, jwks, { issuer, typ: "vc+jwt" });
assert.equal(vc["@context"][0], "https://www.w3.org/ns/credentials/v2");
assert.ok(vc.type.includes("VerifiableCredential"));
assert.deepEqual([vc.credentialSubject.agent, vc.credentialSubject.person, vc.credentialSubject.scopes], ["bot", "alice", ["shop:read /docs/**", "shop:pay"]]);
const [header, , signature] = credential.split(".");
const forged = jose.base64url.encode(JSON.stringify({ ...vc, credentialSubject: { ...vc.credentialSubject, person: "bob" } }));
await assert.rejects(jose.jwtVerify(`${header}.${forged}.${signature}`, jwks), jose.errors.JWSSignatureVerificationFailed);

const did = await json(`https://${vc.credentialSubject.id.split(":").slice(2).map(decodeURIComponent).join("/")}/did.json`);
assert.equal(did.id, vc.credentialSubject.id);
const [method] = did.verificationMethod;
assert.equal(method.id, `${did.id}#${await jose.calculateJwkThumbprint(method.publicKeyJwk)}`);

const DPoP = client.getDPoPHandle(config, keys);
const tokens = await client.genericGrantRequest(config, "urn:ietf:params:oauth:grant-type:token-exchange",
  { subject_token: credential, subject_token_type: "urn:ietf:params:oauth:token-type:jwt", resource: resource.resource }, { DPoP });
assert.equal(tokens.token_type, "dpop");
const { payload: lease } = await jose.jwtVerify(tokens.access_token, jwks, { issuer, audience: resource.resource, typ: "at+jwt" });
assert.ok(tokens.expires_in <= 300 && lease.exp - lease.iat <= 300);
assert.equal(lease.cnf.jkt, jkt);

const enforcer = await discover("edge", client.ClientSecretBasic(secret));
const found = await client.tokenIntrospection(enforcer, tokens.access_token);
assert.deepEqual([found.active, found.cnf.jkt, found.act.sub], [true, jkt, "bot"]);
assert.equal((await client.tokenIntrospection(enforcer, credential)).active, false);
await assert.rejects(client.tokenIntrospection(await discover("edge", client.ClientSecretBasic("guess")), tokens.access_token));

const call = (method, path, body, options = { DPoP }) =>
  client.fetchProtectedResource(config, tokens.access_token, new URL(path, resource.resource), method, body, new Headers({ "Behalf-Person": "bob", "Behalf-Grant": "forged" }), options);
const denial = async (reply) => [reply.status, (await reply.json()).code];
assert.equal((await call("GET", "/docs/a")).status, 200);
assert.equal((await call("POST", "/payments?total=5")).status, 200);
assert.deepEqual(await denial(await call("GET", "/admin")), [403, "out_of_scope"]);
assert.deepEqual(await denial(await call("POST", "/payments?total=5", "total=5000")), [403, "bad_request"]);
assert.deepEqual(await denial(await call("POST", "/payments?total=501")), [403, "constraint"]);

const refused = (error) => (e) => e.status === 401 && e.cause[0].scheme === "dpop" && e.cause[0].parameters.error === error;
await assert.rejects(call("GET", "/docs/a", undefined, {}), refused("invalid_token"));
await assert.rejects(call("GET", "/docs/a", undefined, { DPoP: client.getDPoPHandle(config, await client.randomDPoPKeyPair()) }), refused("invalid_dpop_proof"));
