// An OpenID provider that we did not write, for Postern to sign in through.
// Any login name works; it becomes NAME@example.com.
//
//   node provider.js ISSUER POSTERN_URL
import Provider from "oidc-provider";

const [issuer, postern] = process.argv.slice(2);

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
  issueRefreshToken: () => true,
  findAccount: (_, id) => ({
    accountId: id,
    claims: () => ({ sub: id, email: `${id}@example.com`, email_verified: true, name: id, groups: ["staff"] }),
  }),
});

provider.listen(Number(new URL(issuer).port), "127.0.0.1");
