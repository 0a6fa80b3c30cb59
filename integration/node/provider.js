// An OpenID provider that we did not write, for Postern to sign in through.
// Any login name works; it becomes NAME@example.com. A file of that name in the
// directory REMOVED deletes the account. But for demanding PKCE, it behaves as by default.
//
//   node provider.js ISSUER POSTERN_URL REMOVED
import { existsSync } from "node:fs";
import { join } from "node:path";
import Provider from "oidc-provider";

const [issuer, postern, removed] = process.argv.slice(2);

const provider = new Provider(issuer, {
  clients: [
    {
      client_id: "postern",
      client_secret: "the-outside-provider-secret",
      redirect_uris: [`${postern}/auth/outside`],
      post_logout_redirect_uris: [`${postern}/`],
      grant_types: ["authorization_code", "refresh_token"],
    },
  ],
  claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
  pkce: { required: () => true },
  findAccount: (_, id) => {
    if (existsSync(join(removed, id))) return undefined;
    return {
      accountId: id,
      claims: () => ({ sub: id, email: `${id}@example.com`, email_verified: true, name: id, groups: ["staff"] }),
    };
  },
});

provider.listen(Number(new URL(issuer).port), "127.0.0.1");
