package inventory_test

import (
	"encoding/base64"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/behalf-iam/behalf/internal/client/inventory"
)

func write(t *testing.T, dir, name, content string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	os.MkdirAll(filepath.Dir(path), 0o700)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// expect imports content, and compares the items as they stand on 1 June 2026.
func expect(t *testing.T, inv *inventory.Inventory, content string, want ...string) {
	t.Helper()
	if err := inv.Import(write(t, t.TempDir(), "export", content)); err != nil {
		t.Fatal(err)
	}
	inv.Flag(time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC), 90*24*time.Hour, 90*24*time.Hour)
	var got []string
	for _, it := range inv.Items {
		got = append(got, fmt.Sprintf("%s|%s|%s|%s|%s", it.Kind, it.Name, it.Owner, it.State, strings.Join(it.Flags, " ")))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

const report = `user,arn,user_creation_time,password_enabled,password_last_used,password_last_changed,access_key_1_active,access_key_1_last_rotated,access_key_1_last_used_date,access_key_2_active,access_key_2_last_rotated,access_key_2_last_used_date
<root_account>,arn:aws:iam::1:root,2020-01-01T00:00:00+00:00,not_supported,2026-05-30T00:00:00+00:00,not_supported,false,N/A,N/A,false,N/A,N/A
ci,arn:aws:iam::1:user/ci,2020-01-01T00:00:00+00:00,false,N/A,N/A,true,2024-01-01T00:00:00+00:00,2026-05-30T00:00:00+00:00,TRUE,2026-05-01T00:00:00+00:00,N/A
old,arn:aws:iam::1:user/old,2020-01-01T00:00:00+00:00,false,N/A,N/A,false,2020-01-01T00:00:00+00:00,N/A,true,2025-01-01T00:00:00+00:00,N/A
bob,arn:aws:iam::1:user/bob,2020-01-01T00:00:00+00:00,true,no_information,2026-05-01T00:00:00+00:00,false,N/A,N/A,false,N/A,N/A
`

func TestAWS(t *testing.T) {
	for _, content := range []string{report, `{"Content": "` + base64.StdEncoding.EncodeToString([]byte(report)) + `", "ReportFormat": "text/csv"}`} {
		expect(t, new(inventory.Inventory), content, "user|<root_account>||active|", "access key 1|ci||active|unrotated",
			"access key 2|ci||active|", "access key 2|old||active|stale unrotated", "user|bob||active|stale")
	}
}

func TestGCP(t *testing.T) {
	expect(t, new(inventory.Inventory), `[{"name": "projects/p/serviceAccounts/a@p.test", "email": "a@p.test", "uniqueId": "1"}]
[{"name": "projects/p/serviceAccounts/a@p.test/keys/k1", "keyType": "USER_MANAGED", "validAfterTime": "2025-01-01T00:00:00Z", "validBeforeTime": "9999-12-31T23:59:59Z"},
 {"name": "projects/p/serviceAccounts/a@p.test/keys/k2", "keyType": "SYSTEM_MANAGED", "validAfterTime": "2025-01-01T00:00:00Z"},
 {"name": "projects/p/serviceAccounts/a@p.test/keys/k3", "keyType": "USER_MANAGED", "validAfterTime": "2025-01-01T00:00:00Z", "disabled": true}]`,
		"service account|a@p.test||active|", "key|a@p.test||active|unrotated", "key|a@p.test||disabled|")
}

func TestEntra(t *testing.T) {
	inv := new(inventory.Inventory)
	expect(t, inv, `{"@odata.nextLink": "next", "value": [
{"appId": "1", "displayName": "unasked", "createdDateTime": null, "passwordCredentials": [{"keyId": "k", "startDateTime": "2025-01-01T00:00:00.1234567Z", "endDateTime": "2027-01-01T00:00:00Z"}]},
{"appId": "2", "displayName": "orphan", "servicePrincipalType": "Application", "owners": [], "keyCredentials": [{"startDateTime": "2020-01-01T00:00:00Z", "endDateTime": "2021-01-01T00:00:00Z"}]},
{"AppId": "3", "DisplayName": "kept", "Owners": [{"userPrincipalName": "ada"}, {"userPrincipalName": "gone", "accountEnabled": false}]}]}`,
		"application|unasked||active|", "client secret|unasked||active|unrotated",
		"service principal|orphan||active|ownerless", "certificate|orphan||expired|", "application|kept|ada|active|")
	if len(inv.Notes) != 1 || !strings.Contains(inv.Notes[0], "one page") {
		t.Errorf("notes: %q", inv.Notes)
	}
}

func TestCSVAsPeopleSaveIt(t *testing.T) {
	const plain = "Login,Owner,Last Used,Disabled\nbot,Zoë,2025-01-02,no\njob,,,no\noff,,2020-01-01,yes\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, ",", "\t"))
	for name, content := range map[string]string{
		"plain": plain, "utf-16": wide, "windows-1252": strings.ReplaceAll(plain, "ë", "\xeb"),
		"semicolons": "\ufeffsep=;\r\n" + strings.NewReplacer(",", ";", "\n", "\r\n;;;\r\n").Replace(plain),
		"title":      "[Internal] Accounts, \"all\n\n" + plain + "Exported by ada\n",
		"fenced":     "```csv\n" + plain + "```\n",
		"case":       strings.Replace(plain, "Login,Owner,Last Used", "LOGIN, owner ,last_used", 1),
	} {
		t.Run(name, func(t *testing.T) {
			inv := &inventory.Inventory{Columns: inventory.Mapping{"name": {"Login"}}}
			expect(t, inv, content, "identity|bot|Zoë|active|stale", "identity|job||active|ownerless", "identity|off||disabled|")
			if strings.Contains(fmt.Sprint(inv.Notes), "Windows-1252") != (name == "windows-1252") {
				t.Errorf("notes: %q", inv.Notes)
			}
		})
	}
}

func TestDates(t *testing.T) {
	for _, c := range []struct {
		order inventory.Order
		cells []string // the first is 4 March 2026 in UTC
	}{
		{"dmy", []string{"04/03/2026"}}, {"mdy", []string{"3/4/26 12:05 AM"}},
		{"", []string{"04.03.2026", "13.03.2026"}}, {"dmy", []string{"03/04/2026", "03/13/2026"}},
		{"", []string{"2026-03-03T23:30:00-00:45"}}, {"", []string{"Wed, 04 Mar 2026 10:00:00 GMT"}},
		{"", []string{"March 4th, 2026 at 11:00 pm"}}, {"", []string{"4-MAR-26"}}, {"", []string{"2026/3/4"}},
		{"", []string{"46085"}}, {"", []string{"1772625600"}}, {"", []string{"1772625600000"}}, {"", []string{"20260304"}},
	} {
		inv := &inventory.Inventory{Dates: c.order}
		if err := inv.Import(write(t, t.TempDir(), "f", "name;last used\na;"+strings.Join(c.cells, "\na;"))); err != nil {
			t.Errorf("%q: %v", c.cells, err)
		} else if got := inv.Items[0].LastUsed.Format(time.DateOnly); got != "2026-03-04" {
			t.Errorf("%q is read as %s", c.cells, got)
		}
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for content, want := range map[string]string{
		"":                                       "empty",
		"PK\x03\x04":                             "save the sheet as CSV",
		"TOKEN=hunter2\n":                        "--map name=COLUMN",
		"login,sort,standing\nbot,user,active\n": "--map name=COLUMN",
		"title\nname,created\na,03/04/2026\n":    `line 3: "03/04/2026" in column "created" could have`,
		"name,created\na,13/04/2026\nb,04/13/2026\n":  "different orders",
		"name,created\na,hunter2\n":                   "line 2: column \"created\" does not have a date",
		"name,created\na,2026-02-30\n":                "does not have a date",
		"name,owner\na,\"b\nc,d\n":                    "line 2 has a stray or unclosed quote",
		"name,owner\na,Doe, Jo\n":                     "line 2 has 3 cells",
		"name,owner,owner\na,b,c\n":                   "two columns",
		"name\nZoë\nZo\xeb\n":                         "line 3",
		`{"token": hunter2}`:                          "not valid JSON, at line 1",
		`{"private_key": "hunter2"}`:                  "it is JSON, but not",
		`[{"appId":"1","createdDateTime":"hunter2"}]`: "entry 1: /createdDateTime",
		strings.Repeat(`{"a":`, 1e5):                  "nested",
		report + "cut,arn,2020-01-01\n":               "line 6: access_key_1_active",
	} {
		err := new(inventory.Inventory).Import(write(t, t.TempDir(), "f", content))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: got %v, want %s", content, err, want)
		}
	}
}

func TestCellsAreNeverFormulas(t *testing.T) {
	for name, want := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@a": "'@a", " =1": " '=1", "＝1": "'＝1", //nolint:gocritic // the space is the point
		"\t=1": `\t=1`, "a\r\n=1": `a\r\n=1`, "a;=1": "a;'=1", `a;"=1`: `a;"'=1`, "a-b@c": "a-b@c",
	} {
		var out strings.Builder
		(&inventory.Inventory{Items: []inventory.Item{{Name: name}}}).WriteCSV(&out)
		if rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll(); err != nil || rows[1][2] != want {
			t.Errorf("%q is written as %q: %v", name, out.String(), err)
		}
	}
}
