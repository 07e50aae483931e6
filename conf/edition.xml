<?xml version="1.0" encoding="UTF-8"?>
<!--
  This file holds your contract, the place of the audit folder and the proxy settings.
  Everything else is in meterd.yaml. After an edit, run "meterd check".

  A blank element counts as not set. A relative path starts at this file's folder.
  In a value, write & as &amp; and < as &lt;

  To keep a password out of this file, give one of these as its value:
      $env.NAME           the environment variable NAME
      $credential.NAME    the systemd credential NAME (LoadCredential=NAME:FILE)
  If a value really begins with $, give its element the attribute prop_prefix=""
-->
<meterd_edition_conf>

  <!-- Variables that begin with this text are read from the environment. -->
  <env_prefix>env.</env_prefix>

  <license>

    <!-- ENTERPRISE or COMMUNITY. With COMMUNITY, meterd meters but uploads nothing. -->
    <edition>ENTERPRISE</edition>

    <enterprise_edition_details>

      <!-- The type on your contract: PRODUCTION, HOT-STANDBY, NON-PRODUCTION-FULL,
           NON-PRODUCTION-LIMITED, STARTUP or EVALUATION.
           With DEMO, meterd meters but uploads nothing. -->
      <license_type>PRODUCTION</license_type>

      <!-- The id that your vendor gave you. Every audit line begins with it. -->
      <contract_id>YOUR-CONTRACT-ID</contract_id>

      <!-- FILE:   the licence is a file from your vendor, named below.
           ONLINE: meterd validates the licence at the vendor's receiver, when it starts
                   and once a day. After each success it uploads the pending audit lines.
           The licence never limits your broker, even if it is not valid. -->
      <license_validation>FILE</license_validation>

      <!-- For ONLINE: the password that came with the contract. -->
      <online_password></online_password>

      <!-- For FILE: the licence file, such as acme.lic. Repeat the element to name
           several; meterd uses the first valid one. Without one, meterd warns,
           but still meters and uploads. -->
      <file_path></file_path>

    </enterprise_edition_details>

    <audit_logs>

      <!-- The audit folder, which holds audit_log.txt and audit_log.history.txt.
           Before you change it, read "Audit log" in docs/edition.md. -->
      <path>../logs</path>

      <!-- Y: meterd sends new lines to the receiver, on the schedule in meterd.yaml.
           N: you deliver them yourself, with "meterd upload" or "meterd export".
           With ONLINE validation, meterd uploads even if this is N. -->
      <automatic_upload>Y</automatic_upload>

    </audit_logs>

  </license>

  <!-- Leave all of this blank to connect directly. Otherwise meterd tries the proxies
       from top to bottom, then the PAC files, then discovery, and uses the first route
       that works. If you name a proxy or a PAC file and every route fails, meterd does
       not fall back to a direct connection. -->
  <proxy>

    <!-- Repeat this block for each HTTP proxy. -->
    <http_proxy>
      <!-- A name or an IP address, without scheme or port, such as proxy.example.com -->
      <proxy_host></proxy_host>
      <!-- The proxy's port, such as 3128 or 8080. -->
      <proxy_port></proxy_port>
      <!-- http (the default), or https if the proxy itself is reached over TLS. -->
      <proxy_scheme></proxy_scheme>
      <!-- The login, if the proxy asks for one. meterd supports NTLM, Digest and Basic.
           For NTLM, write the user as DOMAIN\name -->
      <proxy_user></proxy_user>
      <proxy_password></proxy_password>
    </http_proxy>

    <!-- Repeat this block for each SOCKS proxy. -->
    <socks_proxy>
      <proxy_host></proxy_host>
      <!-- The proxy's port, which is usually 1080. -->
      <proxy_port></proxy_port>
      <!-- SOCKS5 (the default), SOCKS4a or SOCKS4. Only SOCKS5 has passwords. -->
      <proxy_version></proxy_version>
      <proxy_user></proxy_user>
      <proxy_password></proxy_password>
    </socks_proxy>

    <!-- PAC (proxy auto-config) files. You may repeat both elements. -->
    <pac_files>
      <!-- A URL, such as http://intranet.example.com/proxy.pac -->
      <file_url></file_url>
      <!-- A file on this machine, such as proxy.pac -->
      <file_path></file_path>
    </pac_files>

    <!-- With Y, if nothing above is set or works, meterd looks for a proxy in the
         environment (http_proxy, https_proxy, all_proxy, no_proxy), and then by WPAD. -->
    <proxy_autodiscovery>N</proxy_autodiscovery>

    <!-- The address (192.0.2.10) or the interface (eth1) from which meterd connects. -->
    <network_interface></network_interface>

  </proxy>

</meterd_edition_conf>
