package trust

import (
	"bytes"
	"encoding/pem"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/pavlo-v-chernykh/keystore-go/v4"
)

// JavaOptions is the variable that every Java virtual machine reads.
const JavaOptions = "JAVA_TOOL_OPTIONS"

// addJava writes a trust store, since Java reads no PEM. Java needs no password to read certificates from it.
func (s *Setup) addJava(getenv func(string) string, usual string) error {
	own, _ := pem.Decode(s.ca) // addSystem has read the certificate
	store := keystore.New()
	for i, block := range append([]*pem.Block{own}, certificates(usual)...) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		entry := keystore.TrustedCertificateEntry{
			CreationTime: time.Now(),
			Certificate:  keystore.Certificate{Type: "X.509", Content: block.Bytes},
		}
		if err := store.SetTrustedCertificateEntry(fmt.Sprint("ca-", i), entry); err != nil {
			return err
		}
	}

	var file bytes.Buffer
	if err := store.Store(&file, []byte("changeit")); err != nil { // as in every JDK
		return err
	}
	s.Files["java.jks"] = file.Bytes()

	options := JavaProperty("javax.net.ssl.trustStore", filepath.Join(s.dir, "java.jks"))
	options += " -Djavax.net.ssl.trustStoreType=JKS"
	if strings.Contains(getenv(JavaOptions), "trustStorePassword") {
		options += " -Djavax.net.ssl.trustStorePassword=changeit"
	}
	s.Variables[JavaOptions] = strings.TrimSpace(getenv(JavaOptions) + " " + options)
	return nil
}

// JavaProperty returns the option that sets a property, as [JavaOptions] takes it.
func JavaProperty(name, value string) string {
	if strings.ContainsAny(value, " \t'") {
		value = `"` + value + `"`
	}
	return "-D" + name + "=" + value
}
