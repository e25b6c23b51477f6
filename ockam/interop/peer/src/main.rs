//! The other end of ../../interop_test.go: one secure channel, run by Ockam's own crates.
//!
//!     ockam-peer listen|connect ADDRESS ed25519|p256 TRUSTED-AUTHORITY-HISTORY
//!
//! Its worker "test" takes orders inside the channel, so that a recording of the
//! connection holds the whole test. What the channel cannot vouch for goes to
//! standard output, on lines that start with "peer: ". It ends when its input does.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use ockam_core::{async_trait, route, Address, AllowAll, Result};
use ockam_identity::models::{CredentialAndPurposeKey, CredentialSchemaIdentifier};
use ockam_identity::utils::AttributesBuilder;
use ockam_identity::{
    secure_channels, CredentialRetriever, CredentialRetrieverCreator, Identifier, Identities,
    SecureChannelListenerOptions, SecureChannelOptions, SecureChannels,
};
use ockam_node::{tokio, Context, MessageReceiveOptions, NodeBuilder};
use ockam_transport_tcp::{TcpConnectionOptions, TcpListenerOptions, TcpTransport};
use ockam_vault::SigningKeyType;

/// A function, because a `SigningKeyType` cannot be cloned.
type KeyType = fn() -> SigningKeyType;

fn main() {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let [role, address, key_type, trusted] = <[String; 4]>::try_from(args).expect("four arguments");
    let key_type: KeyType = match key_type.as_str() {
        "ed25519" => || SigningKeyType::EdDSACurve25519,
        "p256" => || SigningKeyType::ECDSASHA256CurveP256,
        other => panic!("unknown key type {other}"),
    };
    let trusted = hex::decode(trusted).expect("a history in hexadecimal");

    // A test that is killed must not leave its peer behind.
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });

    let (ctx, mut executor) = NodeBuilder::new().build();
    let outcome = executor.execute(async move {
        let peer = Peer::new(key_type, &trusted).await?;
        let app = ctx.new_detached("test", AllowAll, AllowAll)?;
        match role.as_str() {
            "listen" => peer.listen(&app, &address).await?,
            "connect" => peer.connect(&app, &address).await?,
            other => panic!("unknown role {other}"),
        }
        peer.serve(app).await
    });
    eprintln!("ockam-peer: {outcome:?}");
    std::process::exit(1);
}

struct Peer {
    channels: Arc<SecureChannels>,
    identities: Arc<Identities>,
    key_type: KeyType,
    me: Identifier,
    /// Issues this end's credentials.
    authority: Identifier,
    /// Issues the other end's.
    trusted: Identifier,
    wallet: Wallet,
}

impl Peer {
    async fn new(key_type: KeyType, trusted: &[u8]) -> Result<Self> {
        let channels = secure_channels().await?;
        let identities = channels.identities();
        let creation = identities.identities_creation();
        let builder = || creation.identity_builder().with_random_key(key_type());
        let peer = Self {
            me: builder().build().await?,
            authority: builder().build().await?,
            trusted: identities
                .identities_verification()
                .import(None, trusted)
                .await?,
            wallet: Wallet::default(),
            channels,
            identities,
            key_type,
        };
        peer.rotate(&peer.me).await?;
        peer.rotate(&peer.authority).await?;
        // Left to itself, Ockam would sign credentials with Ed25519 whatever the identity's key.
        let purpose_keys = peer.identities.purpose_keys().purpose_keys_creation();
        let signing_key = purpose_keys.credential_purpose_key_builder(&peer.authority);
        signing_key.with_random_key(key_type()).build().await?;
        peer.issue("first").await?;
        println!("peer: identifier {}", peer.me);
        println!("peer: authority {}", peer.history(&peer.authority).await?);
        Ok(peer)
    }

    async fn history(&self, of: &Identifier) -> Result<String> {
        Ok(hex::encode(self.identities.export_identity(of).await?))
    }

    async fn rotate(&self, who: &Identifier) -> Result<()> {
        let creation = self.identities.identities_creation();
        let next = creation
            .identity_builder()
            .with_random_key((self.key_type)());
        creation
            .rotate_identity_with_options(who, next.build_options().await?)
            .await
    }

    async fn issue(&self, edition: &str) -> Result<()> {
        let attributes = AttributesBuilder::with_schema(CredentialSchemaIdentifier(7))
            .with_attribute("edition", edition)
            .with_attribute("made-by", "rust")
            .build();
        let creation = self.identities.credentials().credentials_creation();
        let credential = creation
            .issue_credential(
                &self.authority,
                &self.me,
                attributes,
                Duration::from_secs(3600),
            )
            .await?;
        *self.wallet.credential.lock().unwrap() = Some(credential);
        Ok(())
    }

    async fn listen(&self, app: &Context, address: &str) -> Result<()> {
        let tcp = TcpListenerOptions::new();
        let options = SecureChannelListenerOptions::new()
            .as_consumer(&tcp.spawner_flow_control_id())
            .with_authority(self.trusted.clone())
            .with_credential_retriever_creator(Arc::new(self.wallet.clone()))?;
        app.flow_controls()
            .add_consumer(app.primary_address(), &options.spawner_flow_control_id());
        self.channels
            .create_secure_channel_listener(app, &self.me, "api", options)?;
        let listener = TcpTransport::get_or_create(app)?
            .listen(address, tcp)
            .await?;
        println!("peer: listening {}", listener.socket_address());
        Ok(())
    }

    async fn connect(&self, app: &Context, address: &str) -> Result<()> {
        let options = SecureChannelOptions::new()
            .with_authority(self.trusted.clone())
            .with_credential_retriever_creator(Arc::new(self.wallet.clone()))?;
        app.flow_controls()
            .add_consumer(app.primary_address(), &options.producer_flow_control_id());
        let transport = TcpTransport::get_or_create(app)?;
        let tcp = transport
            .connect(address, TcpConnectionOptions::new())
            .await?;
        let listener = route![tcp.sender_address().clone(), "api"];
        let channel = self
            .channels
            .create_secure_channel(app, &self.me, listener, options)
            .await?;
        let channel = channel.encryptor_address();
        // The client must speak first. Passing its greeting through "echo" tests that worker too.
        let greeting: Vec<u8> = app
            .send_and_receive(route![channel.clone(), "echo"], b"hello".to_vec())
            .await?;
        app.send(route![channel.clone(), "test"], greeting).await
    }

    async fn serve(&self, mut app: Context) -> Result<()> {
        let mut watching = false;
        loop {
            let options = MessageReceiveOptions::new().without_timeout();
            let message = app.receive_extended::<Vec<u8>>(options).await?;
            let back = message.return_route().clone();
            let channel = back.next()?.clone();
            if !watching {
                watching = true;
                self.report_close(channel.clone());
            }
            let answer = match message.payload() {
                b"who am i" => self.describe(&channel).await?.into_bytes(),
                b"refresh" => {
                    self.rotate(&self.me).await?;
                    self.issue("second").await?;
                    // One worker encrypts this and the answer, so the refresh goes out first.
                    let subscriber = self.wallet.subscriber.lock().unwrap().clone();
                    app.send(subscriber.expect("an open channel"), ()).await?;
                    self.history(&self.me).await?.into_bytes()
                }
                b"close" => {
                    self.channels.stop_secure_channel(&app, &channel)?;
                    continue;
                }
                other => other.to_ascii_uppercase(),
            };
            app.send(back, answer).await?;
        }
    }

    /// Says what Ockam has verified and stored about the other end.
    async fn describe(&self, channel: &Address) -> Result<String> {
        let registry = self.channels.secure_channel_registry();
        let entry = registry
            .get_channel_by_encryptor_address(channel)
            .expect("an open channel");
        let them = entry.their_id();
        let mut words = vec![them.to_string(), self.history(them).await?];
        let attributes = self.identities.identities_attributes();
        if let Some(entry) = attributes.get_attributes(them, &self.trusted).await? {
            words.extend(
                entry
                    .string_attributes()
                    .iter()
                    .map(|(k, v)| format!("{k}={v}")),
            );
        }
        Ok(words.join(" "))
    }

    /// Ockam has no event for the end of a channel, so this polls its registry.
    fn report_close(&self, channel: Address) {
        let registry = self.channels.secure_channel_registry();
        tokio::spawn(async move {
            while registry
                .get_channel_by_encryptor_address(&channel)
                .is_some()
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            println!("peer: closed channel");
        });
    }
}

/// Holds the credential to present. Ockam's own retrievers either never change
/// theirs or need an authority node to ask.
#[derive(Clone, Default)]
struct Wallet {
    credential: Arc<Mutex<Option<CredentialAndPurposeKey>>>,
    /// Where a message makes the channel present the credential again.
    subscriber: Arc<Mutex<Option<Address>>>,
}

#[async_trait]
impl CredentialRetrieverCreator for Wallet {
    async fn create(&self, _subject: &Identifier) -> Result<Arc<dyn CredentialRetriever>> {
        Ok(Arc::new(self.clone()))
    }
}

#[async_trait]
impl CredentialRetriever for Wallet {
    async fn initialize(&self) -> Result<()> {
        Ok(())
    }

    async fn retrieve(&self) -> Result<CredentialAndPurposeKey> {
        Ok(self
            .credential
            .lock()
            .unwrap()
            .clone()
            .expect("a credential"))
    }

    fn subscribe(&self, address: &Address) -> Result<()> {
        *self.subscriber.lock().unwrap() = Some(address.clone());
        Ok(())
    }

    fn unsubscribe(&self, _address: &Address) -> Result<()> {
        *self.subscriber.lock().unwrap() = None;
        Ok(())
    }
}
